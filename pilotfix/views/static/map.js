// The map of a site, as the report and the dashboard both draw it.
"use strict";

/** The outline of a 3σ error ellipse. */
function ellipse(x, y, sigmaX, sigmaY, correlation) {
  const turns = Array.from({ length: 48 }, (_, n) => (n * Math.PI) / 24);
  const lean = Math.asin(Math.max(-1, Math.min(1, correlation ?? 0)));
  return {
    xs: turns.map((turn) => x + 3 * sigmaX * Math.cos(turn)),
    ys: turns.map((turn) => y + 3 * sigmaY * Math.sin(turn + lean)),
  };
}

/** For text that must be read on any colour. */
const onPaper = () => ({ background_fill_color: css("card"), background_fill_alpha: 0.7, padding: 1 });

/** What moves on a map. Several maps can show the same layers. */
class Layers {
  static COLUMNS = {
    nodes: ["x", "y", "name", "fill", "edge", "size", "yaw", "from", "to"],
    tracks: ["xs", "ys", "colour"],
    earlier: ["xs", "ys"],
    bearings: ["x0", "y0", "x1", "y1", "colour", "alpha", "dash"],
    ellipses: ["xs", "ys", "colour"],
    users: ["x", "y", "name", "colour"],
    routes: ["xs", "ys"],
  };

  #data = {};
  #sources = [];

  /** A new source that follows a layer. Bokeh does not let two maps share one. */
  source(name) {
    const made = source(this.#data[name] ?? columns([], ...Layers.COLUMNS[name]));
    this.#sources.push([name, made]);
    return made;
  }

  set(name, rows) {
    this.#data[name] = columns(rows, ...Layers.COLUMNS[name]);
    for (const [layer, each] of this.#sources) if (layer === name) each.data = this.#data[name];
  }
}

/** A square, with a fan on the side that the array faces. */
function nodeMark(node, changes = {}) {
  const [x, y] = node.position;
  const yaw = ((node.yaw ?? 0) * Math.PI) / 180;
  const spread = node.yaw === null ? NaN : 0.42;
  const look = { name: node.name, fill: node.colour, edge: css("text"), size: 10, ...changes };
  return { x, y, yaw, from: yaw - spread, to: yaw + spread, ...look };
}

/**
 * A map that fits the nodes and the tracks, unless `options` gives it ranges. `underlay` may
 * draw beneath the walls, and returns its renderer. Each layer's renderer has the layer's name.
 */
function newMap(site, layers, options = {}, underlay = null) {
  const fitting = () => new Bokeh.DataRange1d({ range_padding: underlay ? 0.08 : 0.16, default_span: 20 });
  const labels = { x_axis_label: "x (m)", y_axis_label: "y (m)" };
  const map = newChart({
    x_range: fitting(),
    y_range: fitting(),
    match_aspect: true,
    ...labels,
    ...options,
  });
  for (const tool of map.toolbar.tools) {
    if (tool instanceof Bokeh.BoxZoomTool) tool.match_aspect = true;
    if (tool instanceof Bokeh.WheelZoomTool) tool.zoom_on_axis = false;
  }
  const [x, y, xs, ys, colour, text] = ["x", "y", "xs", "ys", "colour", "name"].map(field);
  const outlines = (shapes, style) => {
    const corners = (axis) => shapes.map((shape) => shape.map((corner) => corner[axis]));
    return map.patches({
      xs,
      ys,
      source: source({ xs: corners(0), ys: corners(1) }),
      line_color: css("wall"),
      ...style,
    });
  };
  const fitted = underlay ? [underlay(map)] : [];
  if (site.floor_plan?.url) {
    const { url, centre, size } = site.floor_plan;
    map.image_url({
      url: field("url"),
      ...{ x: centre[0], y: centre[1], w: size[0], h: size[1], anchor: "center" },
      global_alpha: Number(css("plan-alpha")) * (underlay ? 0.5 : 1),
      source: source({ url: [url] }),
    });
  }
  const rooms = outlines(site.rooms, { fill_color: null, line_width: 3 });
  outlines(site.buildings, { fill_color: css("building"), name: "buildings" });
  map.segment({
    ...Object.fromEntries(["x0", "y0", "x1", "y1"].map((name) => [name, field(name)])),
    line_color: colour,
    line_alpha: field("alpha"),
    line_dash: field("dash"),
    line_width: 1.3,
    source: layers.source("bearings"),
  });
  map.patches({
    xs,
    ys,
    fill_color: colour,
    fill_alpha: 0.07,
    line_color: colour,
    line_alpha: 0.55,
    name: "ellipses",
    source: layers.source("ellipses"),
  });
  map.multi_line({
    xs,
    ys,
    line_color: css("muted"),
    line_alpha: 0.6,
    line_width: 1,
    name: "earlier",
    source: layers.source("earlier"),
  });
  const tracks = map.multi_line({
    xs,
    ys,
    line_color: colour,
    line_width: 2.2,
    line_join: "round",
    name: "tracks",
    source: layers.source("tracks"),
  });
  map.multi_line({
    xs,
    ys,
    line_color: css("text"),
    line_dash: { value: [4, 5] },
    line_width: 1,
    name: "routes",
    source: layers.source("routes"),
  });
  map.wedge({
    x,
    y,
    radius: { value: 30, units: "screen" },
    start_angle: field("from"),
    end_angle: field("to"),
    fill_color: field("fill"),
    fill_alpha: 0.35,
    line_color: field("edge"),
    line_alpha: 0.25,
    source: layers.source("nodes"),
  });
  const nodes = map.scatter({
    x,
    y,
    marker: "square",
    angle: field("yaw"),
    size: field("size"),
    fill_color: field("fill"),
    line_color: field("edge"),
    name: "nodes",
    source: layers.source("nodes"),
  });
  const users = map.scatter({
    x,
    y,
    size: 11,
    fill_color: colour,
    line_color: css("text"),
    line_width: 1.5,
    name: "users",
    source: layers.source("users"),
  });
  map.text({
    x,
    y,
    text,
    y_offset: -9,
    text_align: "center",
    ...lettering("", field("edge")),
    ...(underlay && onPaper()),
    source: layers.source("nodes"),
  });
  map.text({
    x,
    y,
    text,
    x_offset: 10,
    y_offset: 18,
    ...lettering("", colour, "13px"),
    source: layers.source("users"),
  });
  if (!options.x_range)
    map.x_range.renderers = map.y_range.renderers = [...fitted, rooms, tracks, nodes, users];
  return map;
}
