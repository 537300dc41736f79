"use strict";

const dataOf = (element) => JSON.parse(element.querySelector(":scope > script").textContent);

function enliven(box) {
  const rows = dataOf(box);
  const body = box.querySelector("tbody");
  const heads = [...box.querySelectorAll("th")];
  const search = box.querySelector("input");
  const size = body.rows.length;
  let found = rows;
  let first = 0;

  function show(start) {
    first = start;
    body.replaceChildren();
    for (const row of found.slice(first, first + size)) {
      const line = body.insertRow();
      row.forEach((text, column) =>
        Object.assign(line.insertCell(), { textContent: text, className: heads[column].className }));
    }
    if (!search) return;
    const last = Math.min(first + size, found.length);
    const [from, to, all] = [first + 1, last, found.length].map((n) => n.toLocaleString("en"));
    box.querySelector(".count").textContent = found.length ? `${from}–${to} of ${all}` : "No match";
    box.querySelector(".back").disabled = first === 0;
    box.querySelector(".on").disabled = last === found.length;
  }

  function filter() {
    const words = (search?.value ?? "").toLowerCase().split(/\s+/);
    found = rows.filter((row) => {
      const text = row.join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    });
    show(0);
  }

  function sort(head, column) {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((other) => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const byText = new Intl.Collator("en", { numeric: true }).compare;
    const byNumber = (...texts) => {
      const [a, b] = texts.map((text) => parseFloat(text.replaceAll(",", "")));
      // Empty cells go last in either direction.
      return sign * (isNaN(a) - isNaN(b)) || a - b || 0;
    };
    const compare = head.classList.contains("number") ? byNumber : byText;
    rows.sort((a, b) => sign * compare(a[column], b[column]));
    filter();
  }

  const frame = box.querySelector(".scroll");
  const sizes = new ResizeObserver(() => {
    box.querySelector(".wide").hidden = frame.scrollWidth <= frame.clientWidth;
  });
  [frame, body].forEach((element) => sizes.observe(element));

  heads.forEach((head, column) => head.addEventListener("click", () => sort(head, column)));
  if (!search) return;
  search.addEventListener("input", filter);
  box.querySelector(".back").addEventListener("click", () => show(first - size));
  box.querySelector(".on").addEventListener("click", () => show(first + size));
  show(0);
}

// Charts over the run's time zoom together.
const timeCharts = [];
let following = false;

async function follow(leader, change) {
  if (following || !Object.keys(change).some((key) => key.startsWith("xaxis."))) return;
  following = true;
  const { autorange, range } = leader.layout.xaxis;
  const update = autorange ? { "xaxis.autorange": true } : { "xaxis.range": [...range] };
  await Promise.all(timeCharts.filter((c) => c !== leader).map((c) => Plotly.relayout(c, update)));
  following = false;
}

// A legend that wraps over several lines would otherwise squash its plot.
async function makeRoomForLegend(chart) {
  const extra = (chart.querySelector(".legend .bg")?.getBBox().height ?? 0) - 50;
  if (extra <= 0) return;
  chart.style.height = `${chart.offsetHeight + extra}px`;
  await Plotly.relayout(chart, { autosize: true });
}

async function drawCharts() {
  const { template, config } = JSON.parse(document.getElementById("look").textContent);
  // On a touch screen a drag should scroll the page.
  const touch = matchMedia("(pointer: coarse)").matches ? { dragmode: false } : {};
  for (const figure of document.querySelectorAll("figure")) {
    const chart = figure.querySelector(".chart");
    const { data, layout } = dataOf(figure);
    await Plotly.newPlot(chart, data, { ...layout, ...touch, template }, config);
    await makeRoomForLegend(chart);
    if (layout.meta?.timed) {
      timeCharts.push(chart);
      chart.on("plotly_relayout", (change) => follow(chart, change));
    }
    // Let the browser paint and scroll between charts.
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "true";
}

document.querySelectorAll(".table").forEach(enliven);
drawCharts();
