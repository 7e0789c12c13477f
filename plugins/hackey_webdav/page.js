// The page speaks WebDAV to its own server. A name reaches the page only as textContent.
"use strict";

const $ = (selector, within = document) => within.querySelector(selector);
const here = $("main").dataset.href;
const isWritable = $("main").classList.contains("writable");
const plural = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
const urlOf = (names) => here + names.map(encodeURIComponent).join("/");
const GONE = "The vault is no longer being served. Start it again, and open its new address.";

// Requests

/** Resolves to a status and, unless it is a success, a reason. It never rejects. */
function send(method, url, { headers = {}, body, onProgress, signal } = {}) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    request.open(method, url);
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    if (onProgress) request.upload.onprogress = (event) => onProgress(event.loaded);
    signal?.addEventListener("abort", abort);
    request.onloadend = () => {
      signal?.removeEventListener("abort", abort);
      const { status, responseText: text } = request;
      const known = { 0: GONE, 423: "It is open in another program. Close it there first." };
      const failed = status < 200 || status > 299;
      resolve({ status, text, reason: failed ? known[status] || text || `Error ${status}` : "" });
    };
    request.send(body);
  });
}

function tell(reason) {
  $("#notice").textContent = reason;
  $("#notice").hidden = !reason;
  if (reason) $("#notice").scrollIntoView({ block: "nearest" });
}

// The listing

let showsLitter = false;

function show() {
  const wanted = $("#filter").value.trim().normalize().toLowerCase();
  const rows = [...$("tbody").rows];
  const litter = rows.filter((row) => row.classList.contains("litter")).length;
  for (const row of rows) {
    const isLitter = row.classList.contains("litter") && !showsLitter;
    row.hidden = isLitter || !row.cells[0].textContent.toLowerCase().includes(wanted);
  }
  const count = rows.filter((row) => !row.hidden).length;
  $("#count").textContent = plural(count, "item");
  $("#litter").hidden = !litter;
  $("#litter").textContent = `${showsLitter ? "Hide" : "Show"} ${plural(litter, "hidden item")}`;
  $("#empty").hidden = count > 0;
  let empty = isWritable ? "Nothing here yet. Drop files to add them." : "This folder is empty.";
  if ($("main.top")) empty = "You cannot open any folder yet. Ask an admin to add you to one.";
  $("#empty").textContent = wanted ? "No name in this folder matches." : empty;
}

/** Take in the rows as the server sent them, which is by name. */
function adopt() {
  const local = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
  [...$("tbody").rows].forEach((row, index) => {
    row.dataset.rank = index;
    if (+row.dataset.time) row.cells[2].textContent = local.format(row.dataset.time * 1000);
  });
  sort();
  show();
}

function sort() {
  const column = $("th[aria-sort]"), key = ["rank", "size", "time"][column.cellIndex];
  const sign = column.getAttribute("aria-sort") === "ascending" ? 1 : -1;
  const isFile = (row) => row.classList.contains("file");
  const rows = [...$("tbody").rows];
  rows.sort((a, b) => isFile(a) - isFile(b) || sign * (a.dataset[key] - b.dataset[key]));
  $("tbody").replaceChildren();
  for (const row of rows) $("tbody").append(row);
}

$("thead").onclick = ({ target }) => {
  if (!target.matches("button")) return;
  const old = $("th[aria-sort]"), column = target.parentNode;
  const rises = column === old ? old.getAttribute("aria-sort") !== "ascending" : !column.cellIndex;
  old.removeAttribute("aria-sort");
  column.setAttribute("aria-sort", rises ? "ascending" : "descending");
  sort();
};

async function refresh() {
  const { text, reason } = await send("GET", here);
  if (reason) return tell(reason);
  $("tbody").replaceWith($("tbody", new DOMParser().parseFromString(text, "text/html")));
  adopt();
}

// Questions

let lastQuestion = Promise.resolve();

/** Resolves to null for "no", and else to what was typed if there was a `name` to edit. */
function ask({ title, text = "", yes, no = "Cancel", name, isDanger }) {
  const dialog = $("dialog"), input = $("input", dialog);
  const [yesButton, noButton] = dialog.querySelectorAll("button");
  const open = (resolve) => {
    $("h2", dialog).textContent = title;
    $("p", dialog).textContent = text;
    Object.assign(yesButton, { textContent: yes, className: isDanger ? "danger" : "primary" });
    noButton.textContent = no;
    input.hidden = input.disabled = name === undefined;
    input.value = name ?? "";
    input.setCustomValidity("");
    dialog.returnValue = "no";
    dialog.onclose = () => resolve(dialog.returnValue === "yes" ? input.value.trim() : null);
    dialog.showModal();
    (input.hidden ? noButton : input).focus();
    const dot = input.value.lastIndexOf(".");
    input.setSelectionRange(0, dot > 0 ? dot : input.value.length);
  };
  return (lastQuestion = lastQuestion.then(() => new Promise(open)));
}

$("dialog input").oninput = ({ target }) => {
  const isBad = /^\.{0,2}$|\//.test(target.value.trim());
  target.setCustomValidity(isBad ? "Type a name, without a slash." : "");
};

async function change(method, url, headers, name) {
  const { status, reason } = await send(method, url, { headers });
  tell([405, 412].includes(status) ? `There is already something called “${name}” here.` : reason);
  await refresh();
}

$("#new-folder").onclick = async () => {
  const name = await ask({ title: "New folder", yes: "Create", name: "" });
  if (name) await change("MKCOL", urlOf([name]), {}, name);
};

$("table").onclick = async ({ target }) => {
  if (!target.matches("td button")) return;
  const row = target.closest("tr"), { href, textContent: old } = $("a", row);
  if (target.matches(".rename")) {
    const name = await ask({ title: `Rename “${old}”`, yes: "Rename", name: old });
    if (!name || name === old) return;
    await change("MOVE", href, { Destination: urlOf([name]), Overwrite: "F" }, name);
  } else {
    const what = row.matches(".folder") ? "The folder and everything in it" : "The file";
    const text = `${what} will be deleted for everyone. This cannot be undone.`;
    const answer = await ask({ title: `Delete “${old}”?`, text, yes: "Delete", isDanger: true });
    if (answer !== null) await change("DELETE", href, {}, old);
  }
};

// Uploads. An item is { names, file }, or { names } for a folder, or { names, reason }.

const AT_ONCE = 3;
let run = null;
let lastBatch = Promise.resolve();

function showProgress() {
  const { files, saved, failed, bytes, sent, batches, stop } = run;
  let title = `Uploading ${plural(files, "file")}: ${Math.floor((100 * sent) / (bytes || 1))}%`;
  if (!batches) {
    title = `${plural(saved, "file")} uploaded${failed ? `, ${failed} failed` : ""}`;
    if (stop.signal.aborted) title = `Cancelled: ${title}`;
  }
  $("#uploads h2").textContent = title;
  $("#uploads button").textContent = batches ? "Cancel" : "Close";
  Object.assign($("progress"), { max: bytes || 1, value: sent, hidden: !batches });
  $("#uploads").hidden = false;
}

/** Add a line to the list of uploads, and return what updates it. */
function lineFor({ names }) {
  const [line, name, state] = ["li", "bdi", "span"].map((tag) => document.createElement(tag));
  name.textContent = names.join("/");
  line.append(name, state);
  $("#uploads ul").prepend(line);
  return (text, kind = "") => {
    state.textContent = text;
    line.className = kind;
    if (kind === "failed") run.failed++;
    showProgress();
  };
}

/** Resolves to whether the name was taken, which only an upload that may not `replace` finds. */
async function put(item, replace) {
  const { file } = item, { signal } = run.stop, url = urlOf(item.names);
  const say = (item.say ??= lineFor(item));
  const onProgress = (sent) => {
    run.sent += sent - (item.sent ?? 0);
    item.sent = sent;
    say(`${Math.floor((100 * sent) / (file.size || 1))}%`);
  };
  const headers = { "X-OC-Mtime": file.lastModified / 1000 };
  if (!replace) headers["If-None-Match"] = "*";
  onProgress(0);
  // Ask first, or the whole of a large file would be sent just to learn that its name is taken.
  const isTaken = !replace && file.size > 1e6 && (await send("HEAD", url)).status === 200;
  let answer = { status: isTaken ? 412 : 0 };
  if (!isTaken && !signal.aborted) {
    answer = await send("PUT", url, { headers, body: file, onProgress, signal });
  }
  onProgress(answer.status === 412 ? 0 : file.size);
  if (answer.status === 412) say("Already here");
  else if (!answer.status && signal.aborted) say("Cancelled");
  else if (!answer.status) say("It could not be read, or the vault is no longer served.", "failed");
  else if (answer.reason) say(answer.reason, "failed");
  else {
    run.saved++;
    say("Uploaded", "saved");
  }
  return answer.status === 412;
}

async function putAll(items, replace) {
  const waiting = [...items].reverse(), taken = [];
  const work = async () => {
    while (waiting.length && !run.stop.signal.aborted) {
      const item = waiting.pop();
      if (await put(item, replace)) taken.push(item);
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  return taken;
}

async function uploadBatch(items) {
  for (const item of items.filter(({ file }) => !file)) {
    if (run.stop.signal.aborted) return;
    const { status, reason } = item.reason ? item : await send("MKCOL", urlOf(item.names));
    if (reason && status !== 405) lineFor(item)(reason, "failed");
  }
  const taken = await putAll(items.filter(({ file }) => file), false);
  if (!taken.length || run.stop.signal.aborted) return;
  await refresh();
  const isOne = taken.length === 1;
  const answer = await ask({
    title: isOne ? `Replace “${taken[0].names.join("/")}”?` : `Replace ${taken.length} files?`,
    text: isOne
      ? "A file of that name is already here. Replacing it cannot be undone."
      : "Files with the same names are already here. Replacing them cannot be undone.",
    yes: "Replace",
    no: "Skip",
    isDanger: true,
  });
  if (answer === null) for (const { say } of taken) say("Skipped");
  else await putAll(taken, true);
}

function upload(items) {
  if (!items.length) return;
  if (!run?.batches) {
    run = { files: 0, saved: 0, failed: 0, bytes: 0, sent: 0, batches: 0 };
    run.stop = new AbortController();
    $("#uploads ul").replaceChildren();
  }
  for (const { file } of items.filter(({ file }) => file)) {
    run.files++;
    run.bytes += file.size;
  }
  run.batches++;
  showProgress();
  lastBatch = lastBatch.then(async () => {
    await uploadBatch(items);
    await refresh();
    run.batches--;
    $("#uploads ul").prepend(...document.querySelectorAll("#uploads .failed"));
    showProgress();
  });
}

/** Add a dropped file or folder to `items`, each folder before what is in it. */
async function gather(entry, above, items) {
  const names = [...above, entry.name];
  try {
    if (entry.isFile) {
      items.push({ names, file: await new Promise((...settle) => entry.file(...settle)) });
      return;
    }
    items.push({ names });
    const reader = entry.createReader();
    for (let some; (some = await new Promise((...settle) => reader.readEntries(...settle)))[0]; ) {
      for (const inside of some) await gather(inside, names, items);
    }
  } catch {
    items.push({ names, reason: "It could not be read from this computer." });
  }
}

const holdsFiles = (event) => event.dataTransfer.types.includes("Files");

addEventListener("dragover", (event) => {
  if (!holdsFiles(event)) return;
  event.preventDefault(); // or the browser would leave this page to show the file
  const refusal = $("main.top") ? "Open a folder first" : "This folder is read-only";
  $("#drop p").textContent = isWritable ? `Drop to upload to “${$("h1").textContent}”` : refusal;
  $("#drop").hidden = false;
});
addEventListener("dragleave", (event) => {
  if (!event.relatedTarget) $("#drop").hidden = true;
});
addEventListener("drop", async (event) => {
  if (!holdsFiles(event)) return;
  event.preventDefault();
  $("#drop").hidden = true;
  if (!isWritable) return;
  const dropped = [...event.dataTransfer.items]
    .filter(({ kind }) => kind === "file")
    .map((item) => [item.webkitGetAsEntry(), item.getAsFile()]); // gone after the first await
  const items = [];
  for (const [entry, file] of dropped) {
    if (entry?.isDirectory) await gather(entry, [], items);
    else if (file) items.push({ names: [file.name], file });
  }
  upload(items);
});
addEventListener("beforeunload", (event) => {
  if (run?.batches) event.preventDefault();
});

$("#upload").onclick = () => $("#chosen").click();
$("#chosen").onchange = ({ target }) => {
  upload([...target.files].map((file) => ({ names: [file.name], file })));
  target.value = "";
};
$("#uploads button").onclick = () => {
  if (run.batches) run.stop.abort();
  else $("#uploads").hidden = true;
};
$("#filter").oninput = show;
$("#litter").onclick = () => {
  showsLitter = !showsLitter;
  show();
};
adopt();
