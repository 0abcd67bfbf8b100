// The Define page. The server does the thinking, and answers with HTML that it has escaped.

const byId = (id) => document.getElementById(id);
const definition = byId("definition");
const TYPING_PAUSE_MS = 200;
let edits = 0; // an answer to an older state of the page is dropped
let reads = 0;
let typing;

function notice(tone, text) {
  const paragraph = document.createElement("p");
  paragraph.className = `notice ${tone}`;
  paragraph.textContent = text;
  return paragraph.outerHTML;
}

async function post(path, body = new URLSearchParams(new FormData(definition))) {
  try {
    const response = await fetch(path, { method: "POST", body });
    const text = await response.text();
    const isHtml = response.headers.get("Content-Type")?.startsWith("text/html");
    return {
      ok: response.ok,
      html: isHtml ? text : notice("bad", text),
      location: response.headers.get("Location"),
    };
  } catch {
    const cause = "The workbench is not answering, or the file has changed since you chose it.";
    return { ok: false, html: notice("bad", `${cause} Check its terminal, and try again.`) };
  }
}

async function readData() {
  const [file] = byId("file").files;
  const path = byId("path").value.trim();
  if (!file && !path) return byId("file").focus();
  if (!path && file.size > Number(byId("file").dataset.mostBytes)) {
    byId("reading").innerHTML = notice(
      "bad",
      "The file is too large to hold. Give its path under “More ways to read a file”.",
    );
    return;
  }
  const query = new URLSearchParams({
    path,
    name: file?.name ?? "",
    settings: byId("settings").value,
    copy: byId("source").dataset.copy,
    replaces: definition.elements.data?.value ?? "",
  });
  const read = ++reads;
  byId("reading").innerHTML = notice("info", "Reading…");
  const answer = await post(`/define/data?${query}`, path ? "" : file);
  if (read !== reads) return;
  byId("reading").innerHTML = answer.ok ? "" : answer.html;
  byId("variables").innerHTML = answer.ok ? answer.html : "";
  edited();
}

function edited() {
  edits += 1;
  byId("trial").innerHTML = "";
  clearTimeout(typing);
  typing = setTimeout(check, TYPING_PAUSE_MS);
}

async function check() {
  const asked = edits;
  const answer = await post("/define/check");
  if (asked !== edits) return;
  byId("checked").innerHTML = answer.html;
  byId("formula").ariaInvalid = String(byId("checked").querySelector("[data-invalid]") !== null);
}

async function whileBusy(button, words, work) {
  if (button.ariaDisabled === "true") return;
  const idle = button.textContent;
  Object.assign(button, { ariaDisabled: "true", textContent: words });
  await work();
  Object.assign(button, { ariaDisabled: null, textContent: idle });
}

async function runTrial() {
  const asked = edits;
  const answer = await post("/define/trial");
  if (asked !== edits) return;
  byId("trial").innerHTML = answer.html;
  byId("trial").focus({ preventScroll: true });
  byId("trial").scrollIntoView({ block: "nearest" });
}

async function save() {
  const answer = await post("/define/save");
  if (answer.ok) location.assign(answer.location);
  else byId("saving").innerHTML = answer.html;
}

function showMethod() {
  const [chosen] = byId("method").selectedOptions;
  byId("formula").placeholder = chosen.dataset.formula;
  for (const example of document.querySelectorAll("[data-method]")) {
    example.hidden = example.dataset.method !== chosen.value;
  }
}

byId("file").addEventListener("change", () => {
  byId("path").value = "";
  readData();
});
byId("source").addEventListener("submit", (event) => {
  event.preventDefault();
  readData();
});
definition.addEventListener("input", ({ target }) => {
  if (target.name.startsWith("waive-")) return;
  if (target.name.startsWith("kind-")) target.closest("tr").dataset.kind = target.value;
  if (target.name === "method") showMethod();
  edited();
});
definition.addEventListener("submit", (event) => {
  event.preventDefault();
  whileBusy(byId("try"), "Running…", runTrial);
});
definition.addEventListener("click", ({ target }) => {
  if (target.id === "save") whileBusy(target, "Saving…", save);
});

showMethod();
check();
