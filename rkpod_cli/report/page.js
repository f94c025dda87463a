"use strict";
// Names are the user's, so they only ever enter the page as text nodes.
const $ = (id) => document.getElementById(id);
const data = JSON.parse($("cells").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const points = new Uint16Array(bytes(data.points).buffer);
const cluster = new Uint16Array(bytes(data.clusters.codes).buffer);
const colourings = [null, ...data.annotations, ...data.genes];
const rows = [...$("table").tBodies[0].rows];
const NONE = 255, UNPLACED = 65535, FADED = "#e4e7ea", MARGIN = 0.04, LISTED = 10;
const STOPS = [[222, 226, 230], [247, 190, 90], [215, 75, 60], [70, 15, 100]];
const RAMP = Array.from({ length: NONE }, (_, step) => {
  const place = (step / NONE) * (STOPS.length - 1), at = Math.floor(place);
  return `rgb(${STOPS[at].map((part, i) => Math.round(part + (STOPS[at + 1][i] - part) * (place - at)))})`;
});
const placed = [...cluster.keys()].filter((i) => points[2 * i] !== UNPLACED);
const extent = [0, 1].map((axis) => placed.reduce((most, i) => Math.max(most, points[2 * i + axis]), 1));

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function dot(colour) {
  const made = element("span");
  made.className = "dot";
  made.style.background = colour;
  return made;
}

function button(children, pressed, action) {
  const made = element("button", ...children);
  made.setAttribute("aria-pressed", pressed);
  made.addEventListener("click", () => {
    // The buttons are made anew, so the keyboard's place among them is handed on.
    const holder = made.parentNode, at = [...holder.children].indexOf(made);
    action();
    update();
    holder.children[at]?.focus({ preventScroll: true });
  });
  return made;
}

const chosen = () => ($("cluster").value === "" ? -1 : Number($("cluster").value));
const colouring = () => colourings[$("colour").value];
const choose = (code) => { $("cluster").value = code === chosen() ? "" : code; };

function onCanvas(x, y, side) {
  const unit = (side * (1 - 2 * MARGIN)) / Math.max(...extent);
  return [side / 2 + (x - extent[0] / 2) * unit, side / 2 - (y - extent[1] / 2) * unit];
}

function draw() {
  const canvas = $("umap"), side = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.width = canvas.height = side;
  const pen = canvas.getContext("2d"), by = colouring(), own = chosen();
  const values = by ? (by.values ??= bytes(by.bytes)) : cluster;
  const colours = by ? by.colors ?? RAMP : data.clusters.colors;
  const radius = Math.max(side / Math.sqrt(placed.length + 400) / 8, devicePixelRatio);
  // What matters is drawn last: high values, or the chosen cluster.
  const shuffled = (i) => ((i * 40503) % 65536) / 65536;
  const height = by?.range ? (i) => values[i] % NONE : (i) => (cluster[i] === own) + shuffled(i);
  for (const i of [...placed].sort((a, b) => height(a) - height(b))) {
    const faded = !by?.range && own >= 0 && cluster[i] !== own;
    pen.fillStyle = faded ? FADED : colours[values[i]] ?? FADED;
    pen.beginPath();
    pen.arc(...onCanvas(points[2 * i], points[2 * i + 1], side), radius, 0, 2 * Math.PI);
    pen.fill();
  }
  Object.assign(pen, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  Object.assign(pen, { fillStyle: "#111", strokeStyle: "#fff", lineWidth: 3 * devicePixelRatio });
  data.clusters.places.forEach((place, code) => {
    if (!place) return;
    pen.font = `bold ${(code === own ? 20 : 13) * devicePixelRatio}px system-ui, sans-serif`;
    pen.strokeText(data.clusters.names[code], ...onCanvas(...place, side));
    pen.fillText(data.clusters.names[code], ...onCanvas(...place, side));
  });
}

function legend() {
  const by = colouring(), { names, colors } = data.clusters;
  if (!by) return names.map((name, code) => button([dot(colors[code]), name], code === chosen(), () => choose(code)));
  if (by.levels) return by.levels.map((name, code) => element("span", dot(by.colors[code]), name));
  const ramp = element("div"), ends = element("div", ...by.range.map((end) => element("span", String(Number(end.toPrecision(3))))));
  ramp.className = "ramp";
  ramp.style.background = `linear-gradient(to right, ${STOPS.map((stop) => `rgb(${stop})`)})`;
  ends.className = "ends";
  return [element("h3", by.name), ramp, ends];
}

function markersOfChosen() {
  if (chosen() < 0) return [];
  const name = data.clusters.names[chosen()];
  const genes = rows.filter((row) => row.cells[0].textContent === name).slice(0, LISTED).map((row) => {
    const at = colourings.findIndex((by) => by?.id === Number(row.dataset.gene)), text = row.cells[1].textContent;
    if (at < 0) return element("i", text);
    const shown = at === Number($("colour").value);
    return button([text], shown, () => { $("colour").value = shown ? 0 : at; });
  });
  return [element("h3", `Markers of cluster ${name}`), ...(genes.length ? genes : ["None."])];
}

function filter() {
  const words = $("search").value.toLowerCase().split(/[\s,]+/).filter(Boolean), name = data.clusters.names[chosen()];
  for (const row of rows) {
    const gene = row.cells[1].textContent.toLowerCase();
    row.hidden = words.length ? !words.some((word) => gene.includes(word)) : name !== undefined && row.cells[0].textContent !== name;
  }
  const scope = words.length || name === undefined ? "" : `, of cluster ${name}`;
  $("found").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows${scope}`;
}

function update() {
  $("legend").replaceChildren(...legend());
  $("chosen").replaceChildren(...markersOfChosen());
  filter();
  draw();
}

function chooseNearest(event) {
  const side = $("umap").clientWidth;
  let nearest = -1, least = 20;  // pixels; a click further from any cell chooses none
  for (const i of placed) {
    const [x, y] = onCanvas(points[2 * i], points[2 * i + 1], side);
    const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
    if (distance < least) [nearest, least] = [cluster[i], distance];
  }
  choose(nearest < 0 ? chosen() : nearest);
  update();
}

$("colour").append(new Option("cluster", 0));
for (const [label, entries] of [["Annotations", data.annotations], ["Markers", data.genes]]) {
  const options = entries.map((by) => new Option(by.name, colourings.indexOf(by)));
  $("colour").append(Object.assign(element("optgroup", ...options), { label }));
}
$("cluster").append(...data.clusters.names.map((name, code) => new Option(name, code)));
$("still").hidden = true;
$("live").hidden = $("filters").hidden = false;
$("colour").addEventListener("change", update);
$("cluster").addEventListener("change", update);
$("search").addEventListener("input", filter);
$("umap").addEventListener("click", chooseNearest);
addEventListener("resize", draw);
update();
