// Picks the period and the item of the network's drawing, and shows the figures of the site or line pointed at.
const data = JSON.parse(document.getElementById("figures").textContent);
const [period, item, tip, shown] = ["period", "item", "tip", "shown"].map((id) => document.getElementById(id));
const svg = document.querySelector("#network .drawing");
const sites = new Map(data.sites.map(([name, kind, runs, on, costs]) => [name, { kind, runs, on, costs }]));
const sum = (values) => values.reduce((a, b) => a + b, 0);
const picked = (select, index) => select.value < 0 || Number(select.value) === index;
const label = (select) => select.selectedOptions[0].textContent;
const digits = (value) => value.toLocaleString("en", Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
const money = (value) => (value < 0 ? "−" : "") + data.currency + (/\p{L}$/u.test(data.currency) ? " " : "") + digits(Math.abs(value));
// A flow is [item, period of leaving, quantity, transport cost], and an arrival is [item, period, quantity].
const chosen = (flows) => flows.filter((flow) => picked(item, flow[0]) && picked(period, flow[1]));
const flowsOf = (line) => chosen(line.flows);
const arrivalsOf = (line) => chosen(line.arrivals ?? line.flows);

// A thin line is hard to point at, so each gets a wide and invisible twin beneath all lines.
const paths = [...svg.querySelectorAll(".link")];
const lineOf = new Map();
data.lines.forEach((line, index) => {
  line.path = paths[index];
  line.reach = line.path.cloneNode();
  line.reach.setAttribute("class", "reach");
  paths[0].before(line.reach);
  lineOf.set(line.path, line).set(line.reach, line);
});

// The Tab key stops at the first sites, and the arrow keys go on through all sites and lines.
const TAB_STOPS = 30;
const marks = [...svg.querySelectorAll(".mark")].reverse().concat(...svg.querySelectorAll(".box"));
const stops = marks.concat(paths.filter((path) => path.getAttribute("d")));
stops.forEach((node, index) => {
  node.setAttribute("tabindex", index < TAB_STOPS ? 0 : -1);
  node.setAttribute("role", "img");
  node.setAttribute("aria-label", node.querySelector("title").textContent);
});
svg.querySelectorAll("title").forEach((title) => title.remove());

function redraw() {
  const size = (flows) => sum(flows.map((flow) => flow[2] * (item.value < 0 ? data.tons[flow[0]] : 1)));
  // All periods share one scale, so that growth shows.
  let largest = 1e-12;
  for (const line of data.lines) {
    const byPeriod = [];
    for (const flow of line.flows.filter((flow) => picked(item, flow[0]))) {
      const at = period.value < 0 ? 0 : flow[1];
      largest = Math.max(largest, (byPeriod[at] = (byPeriod[at] ?? 0) + size([flow])));
    }
  }
  for (const line of data.lines) {
    const flows = flowsOf(line);
    line.path.style.display = line.reach.style.display = flows.length ? "" : "none";
    line.path.setAttribute("stroke-width", Math.max(data.widths[0], data.widths[1] * Math.sqrt(size(flows) / largest)));
  }
  for (const node of svg.querySelectorAll("[data-site]")) {
    const site = sites.get(node.dataset.site);
    node.classList.toggle("idle", Boolean(site) && !site.on.some((on, index) => on && picked(period, index)));
  }
  shown.textContent = (item.value < 0 ? "" : `of ${label(item)} `) + (period.value < 0 ? "over the whole horizon" : `in ${label(period)}`);
}

function itemized(flows) {
  const totals = new Map();
  for (const [index, , quantity] of flows) totals.set(index, (totals.get(index) ?? 0) + quantity);
  const parts = [...totals].sort((a, b) => b[1] - a[1]).map(([index, quantity]) => `${digits(quantity)} ${data.items[index]}`);
  return parts.slice(0, 6).join(", ") + (parts.length > 6 ? ` and ${parts.length - 6} more items` : "");
}

function aboutSite(name) {
  const site = sites.get(name);
  const received = itemized(data.lines.filter((line) => line.to === name).flatMap(arrivalsOf));
  const sent = itemized(data.lines.filter((line) => line.from === name).flatMap(flowsOf));
  const cost = site ? sum(site.costs.filter((_, index) => picked(period, index))) : 0;
  const about = site && [site.kind, site.on.includes(1) ? site.runs : "not operating"].filter(Boolean).join(", ");
  return [name, about, received && `Receives ${received}`, sent && `Sends ${sent}`, cost && `Costs ${money(cost)}${item.value < 0 ? "" : " for all items"}`];
}

function aboutLine(line) {
  const flows = flowsOf(line);
  return [`${line.from} → ${line.to}`, line.how, itemized(flows) + (line.arrivals && period.value >= 0 ? `, leaving in ${label(period)}` : ""), `Transport costs ${money(sum(flows.map((flow) => flow[3])))}`];
}

function show(target, x, y) {
  const name = target.closest("[data-site]")?.dataset.site;
  const pointed = lineOf.get(target);
  for (const line of data.lines) line.path.classList.toggle("pointed", line === pointed || line.from === name || line.to === name);
  tip.hidden = !pointed && name === undefined;
  if (tip.hidden) return;
  tip.textContent = (pointed ? aboutLine(pointed) : aboutSite(name)).filter(Boolean).join("\n");
  tip.style.left = tip.style.top = 0;
  tip.style.left = `${Math.max(0, Math.min(x + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${y + (y + tip.offsetHeight + 14 > innerHeight ? -tip.offsetHeight - 14 : 14)}px`;
}

function showFocused() {
  const node = stops.includes(document.activeElement) ? document.activeElement : svg;
  const box = node.getBoundingClientRect();
  show(box.bottom < 0 || box.top > innerHeight ? svg : node, box.x + box.width / 2, box.y + box.height / 2);
}

function step(event) {
  if (event.key === "Escape") show(svg);
  const direction = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 }[event.key];
  if (!direction) return;
  event.preventDefault();
  const visible = stops.filter((node) => node.style.display !== "none");
  visible.at((visible.indexOf(event.target) + direction) % visible.length).focus();
}

for (const type of ["pointermove", "click"]) svg.addEventListener(type, (event) => show(event.target, event.clientX, event.clientY));
svg.addEventListener("pointerleave", () => show(svg));
// A listener for focus on the drawing itself would make the drawing a stop for the Tab key.
svg.parentNode.addEventListener("focusin", showFocused);
svg.parentNode.addEventListener("focusout", () => show(svg));
svg.addEventListener("keydown", step);
addEventListener("scroll", showFocused);
period.addEventListener("change", redraw);
item.addEventListener("change", redraw);
document.querySelector(".pickers").hidden = false;
