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
  const { width } = view.bbox;
  const font = { "font-family": "sans-serif", "font-size": 12, fill: css("text") };
  const pen = document.createElement("canvas").getContext("2d");
  pen.font = "12px sans-serif";
  let [x, right, bottom] = [Infinity, width, view.bbox.height];
  for (const entry of entries.filter(({ renderers }) => renderers[0].visible)) {
    const needed = 38 + pen.measureText(entry.name).width;
    if (x + needed > width) [x, bottom] = [12, bottom + 20];
    const name = svgElement("text", { x: 23, y: 10, ...font }, entry.name);
    const place = { class: "legend", transform: `translate(${x} ${bottom - 17})` };
    svg.append(svgElement("g", place, swatch(entry), name));
    x += needed;
    right = Math.max(right, x); // a long name widens the figure, and is not cut
  }
  const paper = svgElement("rect", { width: right, height: bottom, fill: css("card") });
  svg.prepend(svgElement("title", {}, heading), paper);
  svg.setAttribute("width", right);
  svg.setAttribute("height", bottom);
  svg.setAttribute("viewBox", `0 0 ${right} ${bottom}`);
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
