// Asks the host for news, and asks again only when that is drawn: a slow browser just asks less.
"use strict";

const PAUSE_MS = 200;
const TRAIL = 1500; // fixes kept for each user
const CLOCK_HISTORY_S = 60;
const TAP_PX = 22; // how near a node a click on the map must be
const LOST_S = 3; // a user with no fix for this long is greyed

const byName = (items, key = "name") => new Map(items.map((item) => [item[key], item]));

const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(8000) });
  return response.json();
}

class Dashboard {
  constructor(site) {
    Object.assign(this, { site, number: 0, layers: new Layers(), reach: 1, ended: false });
    this.detail = new NodeDetail(site);
    this.users = byName(site.users.map((user) => ({ ...user, xs: [], ys: [] })));
    this.nodes = byName(
      site.nodes.map((node) => ({
        ...node,
        times: [],
        offsets: [],
        azimuths: [],
        card: new NodeCard(node, site, () => this.detail.open(this.nodes.get(node.name))),
      })),
    );
    this.followed = (site.users.find((user) => !user.position) ?? site.users[0]).name;
    this.clockLines = source({ xs: [], ys: [], colour: [] });
  }

  async open() {
    byId("title").textContent = this.site.title;
    byId("map-problem").textContent = this.site.floor_plan?.problem ?? "";
    byId("nodes").append(...[...this.nodes.values()].map((node) => node.card.element));
    const fixed = () => ({ x_range: [-1, 1], y_range: [-1, 1], tools: "", toolbar_location: null });
    this.closeUp = newMap(this.site, this.layers, {
      ...fixed(),
      match_aspect: false,
      x_axis_label: "",
      y_axis_label: "",
    });
    for (const axis of this.closeUp.axes) axis.ticker.desired_num_ticks = 3;
    this.clocks = newChart({
      ...fixed(),
      x_range: [-CLOCK_HISTORY_S, 0],
      x_axis_label: "time (s)",
      y_axis_label: "ns",
    });
    this.clocks.yaxes[0].formatter.use_scientific = false;
    this.clocks.multi_line({
      xs: field("xs"),
      ys: field("ys"),
      line_color: field("colour"),
      line_width: 1.6,
      source: this.clockLines,
    });
    this.layers.set(
      "nodes",
      this.site.nodes.map((node) => nodeMark(node)),
    );
    this.map = newMap(this.site, this.layers);
    this.map.js_event_callbacks = { tap: [{ execute: (tap) => this.openNodeAt(tap) }] };
    await Bokeh.Plotting.show(this.map, byId("map"));
    await Bokeh.Plotting.show(this.closeUp, byId("close-up"));
    await Bokeh.Plotting.show(this.clocks, byId("clocks"));
  }

  openNodeAt({ x, y }) {
    const { x_range, inner_width } = this.map;
    const away = ({ position }) => Math.hypot(position[0] - x, position[1] - y);
    const [nearest] = [...this.nodes.values()].sort((a, b) => away(a) - away(b));
    if (away(nearest) * inner_width < TAP_PX * (x_range.end - x_range.start)) this.detail.open(nearest);
  }

  /** The host holds this question open, and so can tell an end from a failure. */
  async awaitEnd() {
    while (!this.ended) if (await ask("end").catch(() => pause(1000))) this.ended = true;
  }

  async refresh() {
    let state;
    try {
      state = await ask(`state?after=${this.number}&user=${encodeURIComponent(this.followed)}`);
    } catch {
      if (this.ended) return this.announceEnd();
      document.body.classList.add("disconnected");
      return this.announce("The host does not answer", "trouble");
    }
    if (state.run !== this.site.run) return location.reload();
    document.body.classList.remove("disconnected");
    this.ended ||= state.ended;
    this.remember(state);
    this.detail.remember(state, this.nodes, this.followed);
    replaceIfChanged(byId("problems"), state.problems.map(describeEvent));
    this.showNodes(state);
    this.showMap(state);
    this.showUsers(state);
    this.showClocks();
    this.detail.show();
    document.body.dataset.number = this.number = state.number;
  }

  remember(state) {
    for (const [name, x, y] of state.fixes) {
      const { xs, ys } = this.users.get(name);
      xs.push(x);
      ys.push(y);
      if (xs.length > TRAIL) for (const values of [xs, ys]) values.shift();
    }
    for (const [name, time, offset] of state.clocks) {
      const { times, offsets } = this.nodes.get(name);
      times.push(time);
      offsets.push(offset);
      this.now = time;
      while (Math.abs(time - times[0]) > CLOCK_HISTORY_S)
        for (const values of [times, offsets]) values.shift();
    }
    for (const estimate of state.poses) {
      const node = this.nodes.get(estimate.name);
      const [position, yaw] = [estimate.values.slice(0, 3), estimate.values[3]];
      Object.assign(node, { estimate, position, yaw: node.yaw === null ? null : yaw });
    }
    for (const picture of state.pictures) this.nodes.get(picture.node).card.picture = picture;
    for (const entry of state.events) {
      byId("events").prepend(describeEvent(entry));
      byId("events").children[200]?.remove();
    }
  }

  announceEnd() {
    const problems = byId("problems").childElementCount;
    if (problems) this.announce(`The run has ended with ${counted(problems, "problem")}`, "trouble");
    else this.announce("The run has ended", "");
  }

  announce(text, grade) {
    Object.assign(byId("health"), { textContent: text, className: `pill ${grade}` });
    document.title = grade === "trouble" ? `⚠ ${text}` : "pilotfix";
  }

  showNodes(state) {
    const news = new Map(state.nodes.map((each) => [each.status.node, each]));
    const offsets = byName(state.offsets, "node");
    for (const [name, { card }] of this.nodes)
      card.show(news.get(name), offsets.get(name), this.followed);
    byId("pictured").textContent =
      `${this.followed} by azimuth and delay, with the tracked paths ringed`;
    const cards = [...this.nodes.values()].map((node) => node.card);
    const graded = (grade) => cards.filter((card) => card.verdict.grade === grade);
    const grade = ["trouble", "warning"].find((each) => graded(each).length);
    const problems = state.problems.length;
    if (this.ended) this.announceEnd();
    else if (problems && grade !== "trouble")
      this.announce(`${counted(problems, "problem")} with the set-up`, "trouble");
    else if (grade)
      this.announce(
        graded(grade)
          .map((card) => `${card.node.name} ${card.verdict.text}`)
          .join(" · "),
        grade,
      );
    else
      this.announce(
        `${graded("good").length} of ${cards.length} nodes locked`,
        graded("good").length ? "good" : "",
      );
  }

  showMap(state) {
    const fixes = byName(state.users);
    const marks = [...this.nodes.values()].map((node) => {
      const { grade } = node.card.verdict;
      if (grade === "trouble")
        return nodeMark(node, { fill: css(grade), edge: css(grade), size: 17 });
      return nodeMark(
        node,
        grade === "good" ? { size: 11 } : { fill: css("card"), edge: css(grade || "muted") },
      );
    });
    const shown = [...this.users.values()].flatMap((user) => {
      const fix = fixes.get(user.name);
      const [x, y] = fix?.position ?? user.position ?? [];
      return x === undefined
        ? []
        : [{ ...user, fix, x, y, colour: fix?.age_s > LOST_S ? css("muted") : user.colour }];
    });
    const outline = ({ x, y, fix }) => ellipse(x, y, fix.sigma[0], fix.sigma[1], fix.correlation);
    const places = byName(shown);
    this.layers.set("nodes", marks);
    this.layers.set("users", shown);
    // Copies, because Bokeh takes the same arrays for unchanged ones.
    const tracks = shown.map(({ xs, ys, colour }) => ({ xs: [...xs], ys: [...ys], colour }));
    this.layers.set(
      "tracks",
      tracks.filter((track) => track.xs.length),
    );
    this.layers.set(
      "ellipses",
      shown.filter((user) => user.fix).map((user) => ({ ...user, ...outline(user) })),
    );
    this.layers.set(
      "bearings",
      state.bearings.flatMap((bearing) => this.ray(bearing, places.get(bearing.user))),
    );
    if (fixes.has(this.followed)) this.moveCloseUp(fixes.get(this.followed));
  }

  /** A bearing reaches a little past its user. It is dashed if the node doubts its line of sight. */
  ray({ node, user, azimuth, los }, place) {
    const {
      position: [x0, y0],
      card,
    } = this.nodes.get(node);
    if (card.verdict.grade !== "good") return [];
    const length = place ? 1.12 * Math.hypot(place.x - x0, place.y - y0) : 10;
    const [x1, y1] = [x0 + length * Math.cos(azimuth), y0 + length * Math.sin(azimuth)];
    const look = (los ?? 1) > 0.5 ? { alpha: 0.85, dash: "solid" } : { alpha: 0.4, dash: "dashed" };
    return [
      {
        x0,
        y0,
        x1,
        y1,
        colour: this.users.size > 1 ? this.users.get(user).colour : card.node.colour,
        ...look,
      },
    ];
  }

  moveCloseUp({ name, position: [x, y], sigma }) {
    // The scale changes only when the ellipse outgrows it or shrinks well within it.
    const wanted = Math.max(0.2, 7 * Math.max(sigma[0], sigma[1]));
    if (wanted > 1.5 * this.reach || wanted < 0.4 * this.reach) this.reach = wanted;
    const across = (this.reach * this.closeUp.inner_width) / Math.max(1, this.closeUp.inner_height);
    this.closeUp.x_range.setv({ start: x - across, end: x + across });
    this.closeUp.y_range.setv({ start: y - this.reach, end: y + this.reach });
    byId("followed").textContent = `${name}, in metres`;
  }

  showUsers(state) {
    const fixes = byName(state.users);
    const rows = [...this.users.values()].map(({ name, colour }) => {
      const made = tableRow("td", [[dot(colour), name], ...describeFix(fixes.get(name))]);
      made.classList.toggle("followed", name === this.followed);
      made.onpointerdown = () => this.follow(name);
      return made;
    });
    byId("users").replaceChildren(
      tableRow("th", ["user", "x, y, z", "σ", "speed", "clock offset", "fix"]),
      ...rows,
    );
  }

  follow(name) {
    this.followed = name;
    for (const node of this.nodes.values()) [node.card.picture, node.azimuths] = [null, []];
  }

  showClocks() {
    const lines = [...this.nodes.values()]
      .filter((node) => node.times.length)
      .map(({ times, offsets, colour }) => ({
        xs: times.map((time) => time - this.now),
        ys: offsets.map((offset) => offset - offsets.at(-1)),
        colour,
      }));
    this.clockLines.data = columns(lines, "xs", "ys", "colour");
    const [start, end] = robustRange(lines.flatMap((line) => line.ys));
    this.clocks.y_range.setv({ start, end });
    this.clocks.x_range.start = Math.max(
      -CLOCK_HISTORY_S,
      Math.min(-5, ...lines.map((line) => line.xs[0])),
    );
  }
}

function describeEvent([time, { source, text, severity }]) {
  const when = element("span", "muted", new Date(1e3 * time).toLocaleTimeString("en-GB"));
  return element("p", `event ${severity}`, when, element("b", "", source), element("span", "", text));
}

function describeFix(fix) {
  if (!fix) return ["–", "–", "–", "–", element("span", "muted", "none yet")];
  const sigma = Math.hypot(fix.sigma[0], fix.sigma[1]);
  return [
    `${fix.position.map((metres) => metres?.toFixed(2)).join(", ")} m`,
    sigma < 1 ? amount(100 * sigma, 1, "cm") : amount(sigma, 1, "m"),
    amount(Math.hypot(...fix.velocity), 1, "m/s"),
    fix.clock_ns === null
      ? "–"
      : `${amount(fix.clock_ns, 2, "±")} ${amount(fix.sigma_clock_ns, 2, "ns")}`,
    fix.age_s > LOST_S
      ? element("span", "warning", `${duration(fix.age_s)} ago`)
      : element(
          "span",
          fix.nodes ? "good" : "warning",
          counted(fix.nodes, "node"),
        ),
  ];
}

/** loader.js calls this once every file has arrived. */
async function showDashboard() {
  const site = await ask("site").catch(() => null);
  if (!site) return reloadWhenHostAnswers();
  window.dashboard = new Dashboard(site);
  await dashboard.open();
  dashboard.awaitEnd();
  for (;;) {
    await dashboard.refresh().catch(console.error);
    await pause(PAUSE_MS);
  }
}
