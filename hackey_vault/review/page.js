// Search and focus. All that it knows is read from the tables, and all that it writes is text.
"use strict";

const one = (selector, root = document) => root.querySelector(selector);
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const search = one("#search"), panel = one("#focus"), svg = one("svg");
const things = new Map();
const named = (anchors) => (anchors ? anchors.split(" ").map((id) => things.get(id)) : []);
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

function read(selector) {
  return all(selector).map((row) => {
    const name = one("th a", row).textContent;
    const thing = { id: row.id, row, name, key: plain(name), over: [], members: [] };
    things.set(row.id, thing);
    return thing;
  });
}

const classes = read("#classes tbody tr"), people = read("#people tbody");
for (const each of classes) {
  each.under = named(each.row.dataset.under);
  for (const parent of each.under) parent.over.push(each);
}
for (const person of people) {
  person.classes = named(person.row.dataset.in);
  person.reads = named(person.row.dataset.reads);
  person.title = person.row.dataset.title;
  for (const each of person.classes) each.members.push(person);
}
const overseers = people.filter((person) => person.title);
const unlisted = overseers.some((person) => person.title === "authority") ? "" : " and the authority";

function reach(starts, way) {
  const found = new Set(starts);
  for (const each of found) for (const other of each[way]) found.add(other);
  return found;
}

const opens = (person) => (person.title ? new Set(classes) : reach(person.classes, "over"));
const byName = (some) => [...some].sort((a, b) => a.id.slice(1) - b.id.slice(1));
const count = (number, single, many) => `${number.toLocaleString("en")} ${number === 1 ? single : many}`;

function make(kind, ...content) {
  const element = document.createElement(kind);
  for (const part of content.flat(Infinity)) element.append(part);
  return element;
}

const link = (thing) => Object.assign(make("a", thing.name), { href: `#${thing.id}` });
const links = (some) => make("p", byName(some).map((each, at) => [at ? ", " : "", link(each)]));
const group = (heading, some) => ([...some].length ? [make("h4", heading), links(some)] : []);

const membersOf = (each, heading) => [
  ...group(heading(), each.members.filter((person) => !person.reads.includes(each))),
  ...group([heading(), ", read-only"], each.members.filter((person) => person.reads.includes(each))),
];

function light(chosen, below, above) {
  if (!svg) return;
  svg.classList.toggle("focused", Boolean(chosen));
  for (const node of all("a", svg)) {
    const each = things.get(node.getAttribute("href").slice(1));
    const isAbove = Boolean(chosen) && above.has(each) && !below.has(each);
    node.classList.toggle("chosen", Boolean(chosen) && chosen.includes(each));
    node.classList.toggle("lit", isAbove || (Boolean(chosen) && below.has(each)));
    node.classList.toggle("above", isAbove);
  }
  for (const path of all("path", svg)) {
    const isAbove = Boolean(chosen) && named(path.dataset.to).some((each) => above.has(each));
    const isBelow = Boolean(chosen) && below.has(things.get(path.dataset.from));
    path.classList.toggle("lit", isAbove || isBelow);
    path.classList.toggle("above", isAbove && !isBelow);
  }
}

function aboutClass(chosen) {
  const above = reach([chosen], "under"), below = reach([chosen], "over");
  const readers = new Set([...overseers, ...[...above].flatMap((each) => each.members)]);
  const others = (some) => byName(some).filter((each) => each !== chosen);
  const former = all(`#former tr[data-exposed~="${chosen.id}"] th > :first-child`).map((name) => name.textContent);
  light([chosen], below, above);
  return [
    make("h3", `Opened by ${count(readers.size, "person", "people")}${unlisted}`),
    membersOf(chosen, () => "as members"),
    others(above).flatMap((each) => membersOf(each, () => ["through ", link(each)])),
    group("with a key to every class", overseers),
    former.length ? [make("h3", "Has files still open to"), make("p", former.join(", "))] : [],
    below.size > 1 ? [make("h3", `Leads to ${count(below.size - 1, "class", "classes")}`), links(others(below))] : [],
  ];
}

function aboutPerson(person) {
  const below = opens(person);
  light(person.classes, below, new Set());
  return [
    make("h3", `Opens ${count(below.size, "class", "classes")}`),
    person.title ? group(`as ${person.title}`, classes) : [],
    person.classes.flatMap((each) =>
      group(["through ", link(each), person.reads.includes(each) ? ", read-only" : ""], reach([each], "over"))),
  ];
}

let opener = null;

function choose(thing) {
  panel.hidden = !thing;
  if (!thing) {
    opener?.focus({ preventScroll: true });
    return filter();
  }
  const close = make("button", "Close"), kind = make("p", thing.under ? "Class" : "Person");
  close.addEventListener("click", () => choose(null));
  kind.className = "kicker";
  const about = thing.under ? aboutClass(thing) : aboutPerson(thing);
  panel.replaceChildren(make("div", close, kind, make("h2", thing.name), about));
  panel.scrollTop = 0;
  panel.focus({ preventScroll: true });
}

// A person is found with the classes that they open, and a class with the people who open it.
function filter() {
  const query = plain(search.value.trim());
  const matching = (some) => {
    const exact = some.filter((each) => each.key === query);
    return exact.length ? exact : some.filter((each) => each.key.includes(query));
  };
  const hits = matching([...things.values()]);
  const foundClasses = hits.filter((each) => each.under), foundPeople = hits.filter((each) => !each.under);
  const held = foundPeople.flatMap((person) => (person.title ? classes : person.classes));
  const opened = reach(held, "over"), above = reach(foundClasses, "under");
  const shown = new Set([...hits, ...opened, ...(foundClasses.length ? overseers : [])]);
  for (const each of above) for (const person of each.members) shown.add(person);
  for (const each of things.values()) each.row.hidden = !shown.has(each);
  for (const row of all("#former tbody tr, #changes tbody tr")) {
    row.hidden = Boolean(query) && !plain(row.textContent).includes(query);
  }
  const left = (id) => all(`#${id}`).filter((row) => !row.hidden).length;
  const tally = [
    count(left("classes tbody tr"), "class", "classes"),
    count(left("people tbody"), "person", "people"),
    count(left("former tbody tr"), "former member", "former members"),
    count(left("changes tbody tr"), "change", "changes"),
  ];
  one("#filter").textContent = query ? `Only what concerns “${search.value.trim()}”: ${tally.join(", ")}.` : "";
  document.body.classList.toggle("searching", Boolean(query));
  light(query ? foundClasses : null, new Set([...opened, ...foundClasses]), above);
  return hits;
}

search.addEventListener("input", () => {
  panel.hidden = true;
  filter();
});
search.addEventListener("keydown", (event) => {
  const hits = event.key === "Enter" ? filter() : [];
  if (hits.length === 1) {
    opener = search;
    choose(hits[0]);
  }
});
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape" && !panel.hidden) choose(null);
  if (event.key === "/" && event.target !== search) {
    event.preventDefault();
    search.focus();
  }
});
document.addEventListener("click", (event) => {
  const anchor = event.target.closest("a"), thing = things.get(anchor?.getAttribute("href").slice(1));
  if (!thing) return;
  event.preventDefault();
  if (!panel.contains(anchor)) opener = anchor;
  choose(thing);
});

let folded = [];
addEventListener("beforeprint", () => {
  folded = all("details:not([open])");
  for (const each of folded) each.open = true;
});
addEventListener("afterprint", () => folded.forEach((each) => (each.open = false)));

if (svg && svg.width.baseVal.value > svg.getBoundingClientRect().width + 40) {
  const zoom = make("button", "Actual size");
  zoom.addEventListener("click", () => {
    zoom.textContent = one("figure").classList.toggle("actual") ? "Fit to page" : "Actual size";
  });
  one("figcaption").append(zoom);
}
document.body.classList.add("live");
if (search.value) filter();
choose(things.get(location.hash.slice(1)));
