"""`member import`, and the files that spreadsheets save."""

import json

import pytest

from hackey_vault import UsageError
from hackey_vault.identity.keys import Identity
from hackey_vault.policy import sheet

from ..support.inline import run
from ..support.policies import members, newest, write

A, B = (Identity(bytes([n] * 32)).public_key for n in range(2))
PLAIN = f"person,class,key\nzoë,eng,{A}\nyan,eng,{B}\nyan,audit,\n"
SAVED = {
    "semicolons in Windows-1252": PLAIN.replace(",", ";").replace("\n", "\r\n").encode("cp1252"),
    "Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "an old Mac's lines": PLAIN.replace("\n", "\r").encode("utf-8-sig"),
    "a title and empty rows": 'Staff; 2035,,\n"as of May, draft",,\n,,\n'
    + PLAIN.replace("\n", "\n,,\n\n"),
    "a separator line": "sep=|\n" + PLAIN.replace(",", " | "),
    "fenced, with full-width letters": "```csv\n" + PLAIN.replace("yan", "\uff59an") + "```\n",
    "no header": "New starters\n" + PLAIN.partition("\n")[2],
    "comments and a second header": "# Ann's 12\" list\n" + PLAIN + "person,class,key\n",
    "other columns": (
        f'#,Public Key,Name,Team ,Person\n1,"> {A[:60]}\n> {A[60:]}",Zoë Roy,ENG/,Zoë\n'
        f'2,{B.upper()},Yan Li,"Eng, Audit",YAN\n'
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_as_spreadsheets_save_it(tmp_path, caplog, form):
    rows = sheet.read(str(write(tmp_path / "staff.csv", SAVED[form])))
    listed = [(row.person, name) for row in rows for name in row.classes]
    assert listed == [("zoë", "eng"), ("yan", "eng"), ("yan", "audit")]
    assert {row.person: row.key for row in rows if row.key} == {"zoë": A, "yan": B}
    assert ("check the names" in caplog.text) == ("1252" in form)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"", "no header"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (f"Nom;Classe;Clé\nzoë;eng;{A}", "no header"),
        ("person,class,key\n,,\n", "lists nobody"),
        (f"person,class,key\nann,,{A}\n\nAnn Lee,eng,{B}", "line 2: each row.*line 4: 'Ann Lee'"),
        (f"person,class,key\nann,eng,audit,{A}", "line 2"),
        (f'person,class,key\nann,eng,"{A}\nyan,eng,{B}', "line 2"),
        (f"person,class,key,note\nann,eng,{A},{Identity(bytes(32)).secret_text()}", "secret key"),
    ],
)
def test_what_cannot_be_read(tmp_path, content, reason):
    with pytest.raises(UsageError, match=reason):
        sheet.read(str(write(tmp_path / "staff.csv", content)))


@pytest.mark.parametrize("header", ["", "person,class,key\n"])
def test_a_row_that_sounds_like_a_header(tmp_path, header):
    rows = sheet.read(str(write(tmp_path / "staff.csv", f"{header}user,team,{A}\nuser,group,")))
    assert [row.classes for row in rows] == [["team"], ["group"]]


def test_it_shows_the_plan_and_publishes_one_manifest(org):
    write(org.home / "erin.pub", org.key("erin"))
    staff = write(org.home / "staff.csv", PLAIN + "erin,finance,erin.pub\nbob,finance,\n")
    assert "added yan to audit" in run(org, "root", "member", "import", staff, "--dry-run").out
    assert "added zoë" in run(org, "root", "member", "import", staff, typed="n\n", code=1).out
    run(org, "bob", "member", "import", staff, code=3)
    assert newest(org).number == 2
    done = run(org, "root", "member", "import", staff)
    assert done.out.splitlines()[-1].startswith("hackey vault add") and newest(org).number == 3
    assert members(org, "eng") == ["bob", "yan", "zoë"] and org.fs("erin").ls("finance") == []
    assert json.loads(run(org, "root", "member", "import", staff, "--json").out)["changes"] == []


def test_one_bad_row_changes_nothing_and_all_are_named(org):
    rows = [
        f"ann,egn,{A}",
        "yan,eng,",
        f"bob,eng,{B}",
        f"al,eng,{org.key('alice')}",
        f"ann,eng,{B}",
    ]
    staff = write(org.home / "staff.csv", "\n".join(["person,class,key", *rows]))
    error = run(org, "root", "member", "import", staff, code=2).err
    for part in ("2: there is no class", "3: yan is new", "4: bob already", "5: alice", "6: ann"):
        assert f"line {part}" in error
    assert newest(org).number == 2


def test_last_years_sheet_gives_nothing_back_unasked(org):
    rows = [f"{p},{c},{org.key(p)}" for p, c in (("bob", "eng"), ("carol", "finance"))]
    staff = write(org.home / "staff.csv", "\n".join(rows))
    org.change().revoke_key("bob").remove_member("carol").commit()
    error = run(org, "root", "member", "import", staff, code=2).err
    assert "--readmit bob" in error and "carol was removed" in error and newest(org).number == 3
    run(org, "root", "member", "import", staff, "--yes")
    assert org.fs("carol").ls("") and not org.fs("bob").ls("")
    run(org, "root", "member", "import", write(staff, f"bob,eng,{org.key('bob2')}"))
    assert org.fs("bob2").ls("") == ["audit", "eng"]
