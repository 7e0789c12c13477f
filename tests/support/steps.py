"""When each step of a `World` can be taken, and a seeded walk that takes every kind of step."""

import random
from itertools import product

from .model import ADMINS, CLASSES, PEOPLE

YES_OR_NO = (False, True)
ENABLED_BY = {"dismiss": "appoint", "claim": "appoint", "join_as_reader": "sign", "demote": "sign"}
"""What to do for a step that cannot be taken yet. For any other, someone joins."""


def possible_steps(world):
    """For each step, every choice of arguments with which it would do something now."""
    people = sorted(world.holder_of)
    admins, unsigned = sorted(world.admins), [c for c in CLASSES if c not in world.signed]
    memberships = [(person, name) for name in CLASSES for person in sorted(world.members[name])]
    joinings = [
        (person, name, read_only)
        for person, name, read_only in product(PEOPLE, CLASSES, YES_OR_NO)
        if world.members[name].get(person) != ("reader" if read_only else "writer")
        and (world.admits_readers(name) or not read_only)
    ]
    one = product  # of a single list, so that each choice is a tuple
    always = [()]
    return {
        "join": [each for each in joinings if not each[2]],
        "join_as_reader": [(person, name) for person, name, read_only in joinings if read_only],
        "demote": [
            (person, name)
            for person, name in memberships
            if world.members[name][person] == "writer" and world.admits_readers(name)
        ],
        "join_after_retiring": one(CLASSES),
        "join_by_invitation": one(CLASSES),
        "bring_in_a_device": one(people),
        "lose_a_device": one(people),
        "leave": one(people),
        "leave_a_class_and_retire": memberships,
        "rekey": one(people),
        "revoke_and_rekey": one(people),
        "revoke_the_key_of_an_admin": one(people),
        "leave_while_renamed": product(CLASSES, people),
        "unlink": always * ("finance" in world.under["audit"]),
        "rekey_and_apply_the_old_policy": one(people),
        "enrol_and_remove_the_authority": always,
        "enrol_half_a_key": one(people),
        "sign": one(name for name in unsigned if name != "board"),  # one is left for the watcher
        "retire": always,
        "reencrypt": always,
        "appoint": one(ADMINS),
        "dismiss": product(admins, range(5)),
        "claim": one(admins),
        "join_by_the_watcher": one(CLASSES),
        "be_admitted_by_the_watcher": product(CLASSES, CLASSES),
        "leave_by_the_watcher": one(people),
        "show_the_watcher_the_old_policy": product(("leave", "rekey"), people),
        "sign_by_the_watcher": one(unsigned),
        "write": one(CLASSES),
        "patch": one(CLASSES),
        "patch_around_a_removal": memberships,
        "overwrite_and_delete_in_a_class_that_keeps_versions": one(("eng", "finance")),
        "record_and_lose_a_file": one(("eng", "finance")),
        "move": product(CLASSES, CLASSES, people),
        "leave_with_a_sync_tools_copy_about": one(people),
        "move_to_another_store_and_back": always,
        "forge": one(CLASSES),
        "back_up": always,
        "restore": one(YES_OR_NO),
        "damage_the_newest_manifest": always,
        "fork": product(range(1, 7), people, people),
        "lose_another_machines_changes": one(people),
        "recover_a_hidden_removal_from_a_proof": one(people),
        "overrule_a_hidden_removal": one(people),
        "leave_and_serve_a_recovery_that_storage_kept": one(people),
        "write_to_a_copy_of_the_backup": always,
        "leave_and_show_a_worker_a_fork": one(people),
        "leave_and_roll_back_a_machine_that_cannot_save_its_pin": one(people),
    }


def walk(world, seed, most_steps):
    """Take steps, and check after each, until every kind has run. Return the kinds that did not.

    A kind that has yet to run is far likelier, or else the step that makes it possible. Each step
    is printed first, in the form that a script takes.
    """
    rng, to_take = random.Random(seed), set(possible_steps(world))
    for _ in range(most_steps):
        choices = {name: list(each) for name, each in possible_steps(world).items()}
        wanted = {name if choices[name] else ENABLED_BY.get(name, "join") for name in to_take}
        if not choices["demote"] and "demote" in to_take and choices["join_as_reader"]:
            wanted.add("join")
        weights = {name: 50 if name in wanted else 1 for name in choices if choices[name]}
        (name,) = rng.choices(list(weights), list(weights.values()))
        arguments = rng.choice(choices[name])
        print(name, *(int(each) if isinstance(each, bool) else each for each in arguments))
        getattr(world, name)(*arguments)
        world.check()
        to_take.discard(name)
        if not to_take:
            break
    return to_take
