// A chart as an SVG or a CSV file, made in the browser from what the page holds.
"use strict";

function csvText(rows) {
  const cell = (value) => {
    if (typeof value === "number") return Number.isFinite(value) ? String(value) : "";
    // A spreadsheet would run a cell that begins like a formula.
    const text = String(value ?? "").replace(/^(?=\s*[=+\-@])/, "'");
    return /[",\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  // The mark tells a spreadsheet that ° and σ are UTF-8.
  return `\ufeff${rows.map((row) => rows[0].map((_, n) => cell(row[n])).join(",")).join("\n")}\n`;
}

/** The chart as it is zoomed now, with a legend of what is not hidden. */
function svgText(view, heading, entries) {
  const svg = view.export("svg").ctx.get_svg();
  const add = (tag, attributes, text = "") => {
    const made = document.createElementNS(svg.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.textContent = text;
    return svg.appendChild(made);
  };
  const { width } = view.bbox;
  const font = { "font-family": "sans-serif", "font-size": 12, fill: css("text") };
  const pen = document.createElement("canvas").getContext("2d");
  pen.font = "12px sans-serif";
  let [x, bottom] = [Infinity, view.bbox.height];
  for (const { name, colour } of entries.filter((entry) => entry.renderers[0].visible)) {
    const needed = 32 + pen.measureText(name).width;
    if (x + needed > width) [x, bottom] = [12, bottom + 20];
    add("circle", { cx: x + 5, cy: bottom - 11, r: 4.5, fill: colour });
    add("text", { x: x + 15, y: bottom - 7, ...font }, name);
    x += needed;
  }
  svg.prepend(add("title", {}, heading), add("rect", { width, height: bottom, fill: css("card") }));
  svg.setAttribute("height", bottom);
  svg.setAttribute("viewBox", `0 0 ${width} ${bottom}`);
  return new XMLSerializer().serializeToString(svg);
}

function saveButtons(view, heading, entries, table) {
  const name = heading.toLowerCase().match(/[\p{L}\p{N}]+/gu)?.join("-") ?? "chart";
  const button = (ending, type, text) => {
    const made = element("button", "", ending.toUpperCase());
    made.title = `Save as ${name}.${ending}`;
    made.onclick = () => {
      const href = URL.createObjectURL(new Blob([text()], { type }));
      Object.assign(element("a", ""), { href, download: `${name}.${ending}` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    };
    return made;
  };
  return element(
    "span",
    "save",
    button("svg", "image/svg+xml", () => svgText(view, heading, entries)),
    button("csv", "text/csv", () => csvText(table())),
  );
}
