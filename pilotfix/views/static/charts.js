// Bokeh charts in the page's colours. Text from a run reaches the page only through `element`.
"use strict";

const css = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const field = (name) => ({ field: name });
const source = (data) => new Bokeh.ColumnDataSource({ data });
const numbers = (values) => Float64Array.from(values, (value) => value ?? NaN);

/** A new element. Strings among the children become text, never markup. */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function dot(colour) {
  const made = element("i", "dot");
  made.style.background = colour;
  return made;
}

/** From a list of objects to the columns that a Bokeh source holds. */
function columns(rows, ...names) {
  return Object.fromEntries(names.map((name) => [name, rows.map((row) => row[name])]));
}

/** Bokeh's settings for a piece of text, such as an axis's `major_label_`. */
function lettering(prefix, colour = css("muted"), size = "11px") {
  return {
    [`${prefix}text_font`]: getComputedStyle(document.body).fontFamily,
    [`${prefix}text_font_size`]: size,
    [`${prefix}text_font_style`]: "normal",
    [`${prefix}text_color`]: colour,
  };
}

function applyStyle(plot) {
  plot.setv({
    background_fill_color: css("card"),
    border_fill_color: css("card"),
    outline_line_color: null,
  });
  plot.toolbar.setv({ logo: null, autohide: true });
  for (const part of [...plot.below, ...plot.left, ...plot.right, ...plot.above, ...plot.center]) {
    if (part instanceof Bokeh.Axis) {
      part.setv({
        axis_line_color: null,
        major_tick_line_color: null,
        minor_tick_line_color: null,
      });
      part.setv({ major_tick_out: 0, ...lettering("major_label_"), ...lettering("axis_label_") });
    } else if (part instanceof Bokeh.Grid && part.grid_line_color !== null) {
      part.grid_line_color = css("grid");
    } else if (part instanceof Bokeh.ColorBar) {
      part.setv({ background_fill_color: null, major_tick_line_color: null });
      part.setv({ ...lettering("major_label_"), ...lettering("title_") });
    } else if (part instanceof Bokeh.Legend) {
      part.setv({ border_line_color: css("border"), ...lettering("label_", css("text")) });
    }
  }
  return plot;
}

function newChart(options) {
  const usual = {
    sizing_mode: "stretch_both",
    tools: "pan,box_zoom,wheel_zoom,reset",
    toolbar_inner: true,
    // Under a finger a swipe scrolls the page, until the toolbar's pan is chosen.
    ...(matchMedia("(pointer: coarse)").matches && { active_drag: null }),
  };
  return applyStyle(Bokeh.Plotting.figure({ ...usual, ...options }));
}

function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** What a legend shows beside a name, 18 by 12 pixels: the entry's `shape` in its colour. */
function swatch({ shape, colour }) {
  const disc = (r) => `M${9 - r} 6a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0z`;
  const [rule, square] = ["M0 6h18", "M5 2h8v8h-8z"];
  const looks = {
    line: { d: rule, "stroke-width": 2 },
    faint: { d: rule },
    dashed: { d: rule, "stroke-dasharray": "4 3" },
    dots: { d: disc(2.5) },
    marked: { d: rule + disc(2.5), "stroke-width": 1.5 },
    band: { d: "M0 1h18v10h-18z", "fill-opacity": 0.2, stroke: "none" },
    ellipse: { d: "M1 6a8 4 0 1 0 16 0a8 4 0 1 0 -16 0z", "fill-opacity": 0.1 },
    square: { d: square },
    outline: { d: square, fill: "none" },
    disc: { d: disc(4), stroke: css("text") },
    triangle: { d: "M9 2l4 8h-8z" },
    star: { d: "M9 0l1.5 4.5h4.5l-3.7 2.7 1.5 4.5-3.8-2.8-3.8 2.8 1.5-4.5-3.7-2.7h4.5z", fill: "none" },
  };
  return svgElement("path", { fill: colour, stroke: colour, ...looks[shape] });
}

/** A click on an entry hides or shows its renderers. */
function legend(entries) {
  const buttons = entries.map((entry) => {
    const { name, renderers } = entry;
    const sample = svgElement("svg", { width: 18, height: 12 }, swatch(entry));
    const button = element("button", "", sample, name);
    button.onclick = () => {
      for (const renderer of renderers) renderer.visible = !renderer.visible;
    };
    // Entries may share a renderer, as the tracks on a map do.
    const shown = renderers[0].properties.visible;
    shown.change.connect(() => (button.ariaPressed = String(renderers[0].visible)));
    return button;
  });
  return element("div", "legend", ...buttons);
}

/** A range that holds most of the values, so that a filter's first guesses do not flatten a chart. */
function robustRange(values, least = 0.05) {
  const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
  const [low, high] = [0.03, 0.97].map(
    (share) => sorted[Math.round(share * (sorted.length - 1))] ?? 0,
  );
  const margin = 0.4 * (high - low) + least;
  return [low - margin, high + margin];
}
