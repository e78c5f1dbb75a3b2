// Turns the data of views/charts.py into Bokeh plots. Each kind of chart gives its `plot`, the
// `entries` of its legend, its `height`, and a function for the `table` of what it shows.
"use strict";

/** Bokeh would take a name between dollar signs for TeX. */
const plainText = (text) => new (Bokeh.require("models/text").PlainText)({ text });

const inNameOrder = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });

/** Lifts the pen where the data has a hole, so that a silence is not drawn as a line. */
function withGaps(curve) {
  const steps = curve.x.slice(1).map((x, n) => x - curve.x[n]);
  const longest = 10 * Float64Array.from(steps).sort()[steps.length >> 1];
  const broken = (values) =>
    values.flatMap((value, n) => (steps[n] > longest ? [value, NaN] : [value]));
  return { x: broken(curve.x), y: broken(curve.y) };
}

/** Draws curves, each at the points that `place` gives it. Returns the legend's entries. */
function drawCurves(plot, curves, place) {
  const entries = new Map();
  const bands = curves.filter((curve) => curve.style === "band").length;
  for (const curve of curves) {
    const { name, colour, style } = curve;
    const points = place(curve);
    const x = field("x");
    const data = source({ x: numbers(points.x), y: numbers(points.y) });
    const shared = { x, y: field("y"), name, source: data };
    const line = (line_width, line_alpha) =>
      plot.line({ ...shared, line_color: colour, line_width, line_alpha, line_join: "round" });
    const dots = (size, fill_alpha) =>
      plot.scatter({ ...shared, fill_color: colour, line_color: null, size, fill_alpha });
    const band = { x, y1: 0, y2: field("y"), fill_color: colour, fill_alpha: 0.14 / bands };
    const draw = {
      line: () => [line(1.6, 1)],
      faint: () => [line(1, 0.7)],
      dots: () => [dots(3.5, 0.75)],
      marked: () => [line(1.6, 1), dots(6, 1)],
      band: () => [plot.varea({ ...band, source: data })],
    };
    if (!entries.has(name)) entries.set(name, { name, colour, shape: style, renderers: [] });
    entries.get(name).renderers.push(...draw[style]());
  }
  return [...entries.values()].sort(inNameOrder);
}

/** Writes beside points, on the side that faces the middle of the chart, which is at `middle`. */
function drawLabels(plot, middle) {
  const names = ["x", "y", "text", "text_align", "x_offset", "y_offset"];
  const data = source(columns([], ...names));
  const fields = Object.fromEntries(names.map((name) => [name, field(name)]));
  const look = { text_baseline: "middle", ...lettering("", css("text")), ...onPaper() };
  const side = (x) => (x > middle ? ["right", -9] : ["left", 9]);
  const write = (labels) => {
    const rows = labels.map(([x, y, text, y_offset]) => {
      const [text_align, x_offset] = side(x);
      return { x, y, text, text_align, x_offset, y_offset };
    });
    data.data = columns(rows, ...names);
  };
  return { renderer: plot.text({ ...fields, ...look, source: data }), write };
}

/** Points with a text beside each. Returns the renderers. */
function drawMarks(plot, marks, style, middle = Infinity) {
  const [x, y] = [0, 1].map((axis) => marks.map((mark) => mark[axis]));
  const points = plot.scatter({ x: field("x"), y: field("y"), source: source({ x, y }), ...style });
  const labels = drawLabels(plot, middle);
  labels.write(marks.map((mark) => [...mark, mark[0] > middle ? -7 : 7]));
  return [points, labels.renderer];
}

/**
 * A triangle at the edge for each point above or below the y axis, and the farthest one's value.
 * It follows the zoom and the legend. Returns the legend's entry, if any point is outside.
 */
function drawOutside(plot, curves, entries, middle) {
  const names = ["x", "y", "colour", "marker"];
  const data = source(columns([], ...names));
  const place = { x: field("x"), y: field("y"), marker: field("marker"), source: data };
  const triangles = plot.scatter({ ...place, size: 8, fill_color: field("colour"), line_color: null });
  const labels = drawLabels(plot, middle);
  const shown = new Map(entries.map(({ name, renderers }) => [name, renderers[0]]));
  const update = () => {
    const { start, end } = plot.y_range;
    const [rows, texts] = [[], []];
    for (const [sign, limit, marker, words] of [
      [1, end, "triangle", "up to"],
      [-1, start, "inverted_triangle", "down to"],
    ]) {
      const y = limit - 0.025 * sign * (end - start);
      let farthest = null;
      for (const curve of curves.filter((c) => c.style !== "band" && shown.get(c.name).visible))
        curve.y.forEach((value, n) => {
          if (value === null || sign * (value - limit) <= 0) return;
          rows.push({ x: curve.x[n], y, colour: curve.colour, marker });
          if (!farthest || sign * (value - farthest[1]) > 0) farthest = [curve.x[n], value];
        });
      if (farthest) texts.push([farthest[0], y, `${words} ${+farthest[1].toPrecision(3)}`, 12 * sign]);
    }
    data.data = columns(rows, ...names);
    labels.write(texts);
    return rows.length;
  };
  plot.y_range.change.connect(update);
  for (const renderer of shown.values()) renderer.properties.visible.change.connect(update);
  const renderers = [triangles, labels.renderer];
  return update() ? [{ name: "outside the axis", colour: css("muted"), shape: "triangle", renderers }] : [];
}

const curveTable = ({ x_label, y_label, curves, rows = [] }) => [
  ["name", "drawn as", x_label, y_label || "row"],
  ...curves.flatMap(({ name, style, x, y }) =>
    x.map((at, n) => [name, style, at, rows[y[n]] ?? y[n]]),
  ),
];

/** Each name stands above its row, because beside it a phone has no room. */
function nameRows(plot, rows) {
  plot.y_range = new Bokeh.Range1d({ start: rows.length - 0.6, end: -0.8 });
  plot.yaxes[0].visible = false;
  plot.ygrids[0].setv({ ticker: new Bokeh.FixedTicker({ ticks: [...rows.keys()] }) });
  for (const [y, text] of rows.entries()) {
    const place = { x: 4, x_units: "screen", y, y_offset: 5 };
    plot.add_layout(new Bokeh.Label({ text: plainText(text), ...place, ...lettering("", css("text")) }));
  }
}

/** The first cell's lower edge, and the width of all the cells. */
function extent(centres) {
  const step = centres.length > 1 ? (centres.at(-1) - centres[0]) / (centres.length - 1) : 1;
  return [centres[0] - step / 2, step * centres.length];
}

function palette({ colours, steps, limits }) {
  const count = steps ? Math.min(256, Math.round(limits[1] - limits[0])) : 256;
  const stops = colours.length ? colours : Bokeh.Palettes.Viridis.Viridis11;
  const smooth = Bokeh.Palettes.interp_palette(stops, 256);
  return Array.from({ length: count }, (_, n) => smooth[Math.round((255 * n) / (count - 1 || 1))]);
}

/** A heat map with its colour bar. Returns the renderer. */
function drawHeat(plot, heat, global_alpha = 1) {
  const [low, high] = heat.limits;
  const Mapper = heat.log ? Bokeh.LogColorMapper : Bokeh.LinearColorMapper;
  const color_mapper = new Mapper({ palette: palette(heat), low, high, nan_color: "#00000000" });
  const [[x, dw], [y, dh]] = [extent(heat.x), extent(heat.y)];
  const shape = [heat.y.length, heat.x.length];
  const image = Bokeh.require("core/util/ndarray").ndarray(numbers(heat.values), { shape });
  const place = { x, y, dw, dh, source: source({ image: [image] }) };
  const drawn = plot.image({ image: field("image"), color_mapper, global_alpha, ...place });
  const bar = new Bokeh.ColorBar({ color_mapper, title: heat.label, width: 10, padding: 6 });
  bar.setv({ scale_alpha: global_alpha });
  if (heat.steps) bar.ticker = new Bokeh.BasicTicker({ min_interval: 1 });
  if (heat.log) bar.setv(plainLogAxis(low, high));
  plot.add_layout(bar, "right");
  plot.add_tools(new Bokeh.HoverTool({ tooltips: [[heat.label, "@image"]], renderers: [drawn] }));
  applyStyle(plot);
  return drawn;
}

/** Ticks at 1, 2 and 5 times the powers of ten, written out in full. */
function plainLogAxis(low, high) {
  const decades = Math.log10(high / low);
  const mantissas = decades < 0.7 ? [1, 1.5, 2, 3, 4, 5, 6, 8] : decades < 3 ? [1, 2, 5] : [1];
  const powers = Array.from({ length: 40 }, (_, n) => n - 20);
  const ticks = powers.flatMap((power) => mantissas.map((m) => Number(`${m}e${power}`)));
  const written = (tick) => (tick < 1e-4 ? tick.toExponential() : String(tick));
  return {
    ticker: new Bokeh.FixedTicker({ ticks }),
    major_label_overrides: new Map(ticks.map((tick) => [tick, written(tick)])),
  };
}

const heatRows = ({ x, y, values }, rows = []) =>
  values.map((value, n) => {
    const row = Math.floor(n / x.length);
    return [x[n % x.length], rows[row] ?? y[row], value];
  });

const DRAW = {
  xy(data) {
    const all = (axis) => data.curves.flatMap((curve) => curve[axis]);
    const range = data.y_range === "robust" ? robustRange(all("y"), 1e-3) : data.y_range;
    const scale = (axis) => (data.log.includes(axis) ? "log" : "linear");
    const plot = newChart({
      x_axis_label: data.x_label,
      y_axis_label: data.y_label,
      x_axis_type: scale("x"),
      y_axis_type: scale("y"),
      ...(range && { y_range: range }),
    });
    for (const axis of data.log) {
      const sorted = Float64Array.from(all(axis).filter((value) => value > 0)).sort();
      const plain = plainLogAxis(sorted[0], sorted.at(-1));
      plot[`${axis}axes`][0].setv(plain);
      plot[`${axis}grids`][0].ticker = plain.ticker;
    }
    const timed = data.x_label.startsWith("time");
    const place = (curve) => (timed && curve.style !== "dots" ? withGaps(curve) : curve);
    const entries = drawCurves(plot, data.curves, place);
    const tooltips = [
      ["", "$name"],
      [data.x_label, "@x"],
      [data.y_label, "@y"],
    ];
    const renderers = plot.renderers.filter((each) => each.name);
    plot.add_tools(new Bokeh.HoverTool({ tooltips, renderers }));
    const xs = Float64Array.from(all("x").filter(Number.isFinite)).sort();
    const middle = xs[0] + 0.7 * (xs.at(-1) - xs[0]);
    drawMarks(plot, data.marks, { size: 7, color: css("text") }, middle);
    if (range) entries.push(...drawOutside(plot, data.curves, entries, middle));
    if (data.rows.length) nameRows(plot, data.rows);
    const height = data.rows.length ? `${70 + 34 * data.rows.length}px` : "270px";
    return { plot, entries, height, table: () => curveTable(data) };
  },

  polar(data) {
    const [low, high] = data.limits;
    const radius = (value) => (value === null ? NaN : Math.max(0, (value - low) / (high - low)));
    const at = (degrees, radii) => ({
      x: degrees.map((angle, n) => radii[n] * Math.cos((angle * Math.PI) / 180)),
      y: degrees.map((angle, n) => radii[n] * Math.sin((angle * Math.PI) / 180)),
    });
    const plot = newChart({ match_aspect: true, tools: "", toolbar_location: null });
    for (const part of [...plot.axes, ...plot.grids]) part.visible = false;
    const every = (step) => Array.from({ length: 360 / step + 1 }, (_, n) => n * step);
    const rule = (points) => plot.line({ ...points, line_color: css("border") });
    const write = (points, text) =>
      plot.text({ ...points, text, text_align: "center", text_baseline: "middle", ...lettering("") });
    const round = (step, size) => at(every(step), every(step).fill(size));
    plot.line({ ...round(90, 1.12), line_alpha: 0 }); // room for the angles
    for (const angle of every(30).slice(1)) {
      rule(at([angle, angle], [0, 1]));
      write(at([angle], [1.11]), [`${angle > 180 ? angle - 360 : angle}°`]);
    }
    const levels = [0, 1, 2].map((n) => high - (n * (high - low)) / 3);
    for (const level of levels) rule(round(3, radius(level)));
    const entries = drawCurves(plot, data.curves, ({ x, y }) => at(x, y.map(radius)));
    for (const level of levels) write(at([105], [radius(level) - 0.06]), [`${level} dB`]);
    return { plot, entries, height: "min(360px, 85vw)", table: () => curveTable(data) };
  },

  heat({ heat, x_label, y_label, downward, rows }) {
    const ends = ([start, width]) => [start, start + width];
    const [x_range, y_range] = [heat.x, heat.y].map(extent).map(ends);
    if (downward) y_range.reverse();
    const plot = newChart({ x_axis_label: x_label, y_axis_label: y_label, x_range, y_range });
    for (const grid of plot.grids) grid.visible = false;
    drawHeat(plot, heat);
    if (rows.length) {
      plot.yaxes[0].ticker = new Bokeh.FixedTicker({ ticks: heat.y });
      plot.yaxes[0].major_label_overrides = new Map(rows.map((name, n) => [n, plainText(name)]));
      const between = source({ y: heat.y.map((y) => y + 0.5) });
      plot.hspan(field("y"), { source: between, line_color: css("card"), line_width: 3 });
    }
    return {
      plot,
      height: rows.length ? `${Math.min(900, Math.max(150, 60 + 22 * rows.length))}px` : "290px",
      table: () => [[x_label, y_label || "name", heat.label], ...heatRows(heat, rows)],
    };
  },

  map({ site, heat, marks, marked, tracks, earlier, routes, ellipses }) {
    const layers = new Layers();
    const nodes = site.nodes.map((node) => nodeMark(node));
    const beacons = site.users.filter((user) => user.position);
    const users = [
      ...tracks.map((track) => ({ ...track, x: track.x.at(-1), y: track.y.at(-1) })),
      ...beacons.map((user) => ({ ...user, x: user.position[0], y: user.position[1] })),
    ];
    const ghost = { name: "", fill: "#00000000", edge: css("muted") };
    const surveyed = site.nodes.flatMap((node) => node.surveyed ?? []);
    layers.set("nodes", [...surveyed.map((node) => nodeMark(node, ghost)), ...nodes]);
    layers.set("users", users);
    const outlines = ellipses.map(({ fix, colour }) => ({ ...ellipse(...fix), colour }));
    layers.set("ellipses", outlines);
    const paths = { tracks, earlier, routes };
    const path = (each) => ({ ...each, xs: numbers(each.x), ys: numbers(each.y) });
    for (const [layer, lines] of Object.entries(paths)) layers.set(layer, lines.map(path));
    const plot = newMap(site, layers, {}, heat && ((map) => drawHeat(map, heat, 0.8)));
    const star = { marker: "star", size: 17, fill_color: "#ffffff", line_color: css("text") };
    const stars = drawMarks(plot, marks, star);

    const names = { tracks: earlier.length ? "refined" : "track", earlier: "online", routes: "truth" };
    const entry = (items, layer, name, shape, colour = css("muted")) => {
      const renderers = plot.renderers.filter((each) => each.name === layer);
      return items.length ? [{ name, shape, colour, renderers }] : [];
    };
    const entries = [
      ...tracks.flatMap(({ name, colour }) =>
        entry(tracks, "tracks", `${name}, ${names.tracks}`, "line", colour),
      ),
      ...entry(earlier, "earlier", names.earlier, "faint"),
      ...entry(routes, "routes", names.routes, "dashed", css("text")),
      ...entry(ellipses, "ellipses", "3σ ellipse", "ellipse", tracks[0]?.colour),
      ...entry(nodes, "nodes", surveyed.length ? "node, estimated" : "node", "square"),
      ...entry(surveyed, "nodes", "node, surveyed", "outline"),
      ...entry(beacons, "users", "beacon", "disc", beacons[0]?.colour),
      ...entry(site.buildings, "buildings", site.rooms.length ? "obstacle" : "building", "band"),
      ...(marks.length ? [{ name: marked, shape: "star", colour: css("text"), renderers: stars }] : []),
    ];
    const table = () => [
      ["name", "drawn as", "x (m)", "y (m)", ...(heat ? [heat.label] : [])],
      ...nodes.map(({ name, x, y }) => [name, "node", x, y]),
      ...beacons.map(({ name, position }) => [name, "beacon", position[0], position[1]]),
      ...marks.map(([x, y, text]) => [text, "mark", x, y]),
      ...Object.entries(paths).flatMap(([layer, lines]) =>
        lines.flatMap(({ name, x, y }) => x.map((at, n) => [name, names[layer], at, y[n]])),
      ),
      ...(heat ? heatRows(heat).map((row) => ["", "cell", ...row]) : []),
    ];
    const span = (axis, n) => {
      const corners = [...nodes, ...tracks, heat ?? {}].flatMap((each) => each[axis] ?? []);
      const all = [...corners, ...site.rooms.flat().map((corner) => corner[n])];
      return all.reduce((a, b) => Math.max(a, b ?? a)) - all.reduce((a, b) => Math.min(a, b ?? a));
    };
    const shape = Math.min(1.3, span("y", 1) / span("x", 0) || 1);
    const height = `clamp(240px, (100cqw - ${heat ? 120 : 60}px) * ${shape} + 50px, 560px)`;
    return { plot, entries, height, table, problem: site.floor_plan?.problem };
  },
};
