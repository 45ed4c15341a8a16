// What every interactive page shares: unpacking, filters, sortable tables and charts.
// Names and messages reach the page only through textContent, or through `plain` for Plotly.
"use strict";

async function unpack(id) {
  const text = atob(document.getElementById(id).textContent);
  const bytes = new Uint8Array(text.length);
  for (let place = 0; place < text.length; place++) bytes[place] = text.charCodeAt(place);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).text();
}

async function start(draw) {
  const [library, data] = await Promise.all([unpack("plotly"), unpack("data")]);
  document.head.append(element("script", { textContent: library }));
  for (const part of document.querySelectorAll(".live")) part.hidden = false;
  document.querySelectorAll("table").forEach(makeSortable);
  await draw(JSON.parse(data));
  document.body.dataset.ready = "true";
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// JSON has no infinity and no NaN.
function number(value) {
  return value === "inf" ? Infinity : value === "-inf" ? -Infinity : (value ?? NaN);
}

// As Python's formats ",", ".2%" and ".3g".
function show(value, format) {
  if (Number.isNaN(value)) return "–";
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "−∞";
  const digits = Number(format.slice(1, -1));
  if (format.endsWith("%")) return `${(100 * value).toFixed(digits)}%`;
  return format === "," ? value.toLocaleString("en-US") : String(Number(value.toPrecision(digits)));
}

// Plotly reads tags and entities in any text.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function makeSortable(table) {
  const headers = [...table.tHead.lastElementChild.cells];
  for (const header of headers) {
    const button = element("button", { type: "button", title: "Sort" }, header.textContent);
    header.replaceChildren(button);
    button.onclick = () => {
      const order = header.ariaSort === "ascending" ? "descending" : "ascending";
      for (const other of headers) other.ariaSort = other === header ? order : null;
      sortRows(table);
    };
  }
}

// Cells without a value go last, either way.
function sortRows(table) {
  const header = table.querySelector("th[aria-sort]");
  if (!header) return;
  const way = header.ariaSort === "ascending" ? 1 : -1;
  const keyed = [...table.tBodies[0].rows].map((row) => {
    const cell = row.cells[header.cellIndex];
    return { row, text: cell.textContent, value: cell.dataset.value };
  });
  keyed.sort((a, b) => {
    if (a.value === undefined) return way * a.text.localeCompare(b.text, "en", { numeric: true });
    const [x, y] = [a.value, b.value].map((value) => Number(number(value)));
    return Number.isNaN(x) - Number.isNaN(y) || way * (x < y ? -1 : Number(x > y));
  });
  for (const { row } of keyed) table.tBodies[0].append(row);
}

// Calls `update` with a flag for each solver and each dataset, now and after each change.
function addFilters(solvers, datasets, update) {
  const tags = [...new Set(datasets.flatMap((dataset) => dataset.tags))].sort();
  const solverBoxes = addBoxes("Solvers", solvers, true);
  const tagBoxes = addBoxes("Only with the tags", tags.map((name) => ({ name })), false);
  const datasetBoxes = addBoxes("Datasets", datasets, true);
  const summary = element("p", { className: "note", id: "selection", role: "status" });
  document.getElementById("controls").append(summary);

  function changed() {
    const wanted = tags.filter((_, place) => tagBoxes[place].checked);
    const chosen = datasets.map((dataset, place) => {
      const fits = wanted.every((tag) => dataset.tags.includes(tag));
      datasetBoxes[place].parentElement.hidden = !fits;
      return fits && datasetBoxes[place].checked;
    });
    const shown = solverBoxes.map((box) => box.checked);
    const share = (flags) => `${flags.filter(Boolean).length} of ${flags.length}`;
    summary.textContent = `Showing ${share(shown)} solvers on ${share(chosen)} datasets.`;
    return update(shown, chosen);
  }
  document.getElementById("controls").onchange = changed;
  return changed();
}

function addBoxes(title, items, checked) {
  const boxes = items.map(() => element("input", { type: "checkbox", checked }));
  const labels = items.map(({ name, colour }, place) => {
    boxes[place].style.accentColor = colour ?? "";
    return element("label", {}, boxes[place], name);
  });
  const setAll = (name, value) => {
    const button = element("button", { type: "button" }, name);
    button.onclick = () => {
      for (const box of boxes) box.checked = value;
      button.dispatchEvent(new Event("change", { bubbles: true }));
    };
    return button;
  };
  const buttons = checked ? [setAll("all", true), setAll("none", false)] : [];
  const group = element("fieldset", {}, element("legend", {}, title), ...buttons, ...labels);
  if (items.length) document.getElementById("controls").append(group);
  return boxes;
}

function styled({ name, colour, symbol }, trace) {
  const look = { line: { color: colour, shape: "hv" }, marker: { color: colour, symbol, size: 7 } };
  return { name: plain(name), hoverinfo: "text", ...look, ...trace };
}

function chart(name, traces, layout) {
  const frame = {
    height: 400,
    margin: { l: 90, r: 20, t: 30, b: 50 },
    hovermode: "closest",
    hoverlabel: { align: "left" },
    showlegend: true,
    font: { family: "system-ui, sans-serif" },
  };
  const bar = ["toImage", "zoom2d", "pan2d", "resetScale2d"];
  const config = { responsive: true, displaylogo: false, modeBarButtons: [bar] };
  return Plotly.react(document.querySelector(`#${name} .chart`), traces, { ...frame, ...layout }, config);
}
