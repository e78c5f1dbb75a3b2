"""The campaign of the article's section V. docs/article.md describes it and has its results."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pilotfix.session import Session, parse_session
from pilotfix.session.sections.estimation import TrackerSettings
from pilotfix.session.sections.fusion import FusionSettings
from pilotfix.sim.world.madrid import lamp_posts
from pilotfix.sim.world.world import World
from pilotfix.testbed.campaign.plan import ROUTES, Campaign, Case, Row, Selection, Trial, code_of

REACH = 1.6  # in spacings: it takes in the three nearest nodes of a street, and those round corners
SPACINGS = {"50 m": 50.0, "25 m": 25.0}
# The pilot and the FFT's size. The narrow pilot is sampled more slowly, which only saves work.
BANDS = {"19.2 MHz": ("contiguous", 512), "96 MHz": ("sparse", 2048)}
# The control has the Rice factor that the article assumes, for want of specular reflections.
CHANNELS = {"full": 3, "control": 0}
FILTERS = {
    "DoA-only": ("doa-only", "synchronized"),
    "Pos&Clock": ("article", "synchronized"),
    "Pos&Sync": ("article", "phase-locked"),
}
DEFAULTS = {"synchronized": "synchronized", "unsynchronised": "phase-locked"}
DEFAULT_FOR = {"Pos&Clock": "synchronized", "Pos&Sync": "unsynchronised"}
_NEAREST = {"2 in sight": (2, 0.0), "3 in sight": (3, 0.0), "3, 10% blocked": (3, 0.1)}
_NEAREST |= {"1 in sight": (1, 0.0)}


def article_campaign(routes: int | None = None, duration_s: float | None = None) -> Campaign:
    """`duration_s` cuts each drive short."""
    trials = []
    for route in range(routes or ROUTES):
        for channel in CHANNELS:
            for band in BANDS:
                session = _session(route, band, channel, duration_s)
                cases = tuple(_cases(session, band, channel))
                trials.append(Trial(route=route, session=session, cases=cases, code=code_of(cases)))
    rows = [case.labels for trial in trials if trial.route == 0 for case in trial.cases]
    return Campaign("article", trials, rows, list(_comparisons(rows)))


def _comparisons(rows: list[Row]) -> Iterator[tuple[Row, Row]]:
    """The default method against the article's, on the same samples."""
    for row in rows:
        if row["method"] == "default":
            nodes = "1 in sight" if row["nodes"] == "the nearest" else "2 in sight"
            name = next(name for name, own in DEFAULT_FOR.items() if own == row["filter"])
            yield row, row | {"nodes": nodes, "method": "article", "filter": name}


def _session(route: int, band: str, channel: str, duration_s: float | None) -> Session:
    """The nodes 25 m apart that the drive comes near. Those 50 m apart are among them."""
    (pilot, fft_size), posts = BANDS[band], lamp_posts(min(SPACINGS.values()))
    widest = max(SPACINGS.values())
    content = {
        "waveform": {
            "carrier_hz": 3.5e9,
            "subcarrier_spacing_hz": 75e3,
            "fft_size": fft_size,
            "cyclic_prefix": fft_size * 144 // 2048,
            "period_s": 0.1,
        },
        "users": {"car": {"pilot": pilot, "height_m": 1.5}},
        "nodes": dict([next(iter(posts.items()))]),
        "simulation": {
            "seed": route,
            "duration_s": duration_s,
            "scene": "madrid",
            "tracing": {"reflections": CHANNELS[channel], "reach_m": REACH * widest},
            "interference": {"per_km2": 1000},
            "clocks": "phase-locked",
            "users": {"car": {"route": {"crossings": 6}}},
        },
    }
    world = World(parse_session(content))
    places = world.users["car"].position(np.arange(0, world.duration_s + 0.1, 0.1))
    away = {name: np.linalg.norm(places - post.position_m, axis=1) for name, post in posts.items()}
    nodes = {
        name: post
        for spacing_m in SPACINGS.values()
        for name, post in lamp_posts(spacing_m).items()
        if away[name].min() < REACH * spacing_m
    }
    reference = min(lamp_posts(widest), key=lambda name: away[name][0])
    return parse_session(content | {"nodes": nodes, "fusion": {"reference": reference}})


def _cases(session: Session, band: str, channel: str) -> Iterator[Case]:
    def case(method: str, name: str, nodes: str, fusion: tuple[str, str], pick: Selection) -> Case:
        labels = {"channel": channel, "bandwidth": band, "spacing": spacing, "nodes": nodes}
        settings = {"method": fusion[0], "clocks": fusion[1], "reference": session.fusion.reference}
        return Case(
            labels=labels | {"method": method, "filter": name},
            tracker=TrackerSettings(method="article" if method == "article" else "multipath"),
            fusion=FusionSettings.model_validate(settings),
            selection=pick,
            retimed=fusion[1] == "synchronized",
        )

    for spacing, spacing_m in SPACINGS.items():
        posts = tuple(name for name in lamp_posts(spacing_m) if name in session.nodes)
        near = partial(Selection, nodes=posts, within_m=REACH * spacing_m)
        every_count = (band, spacing) == ("96 MHz", "50 m")
        for nodes, (count, share) in list(_NEAREST.items())[: None if every_count else 1]:
            pick = near(nearest=count, labelled=True, blocked_share=share)
            for name, fusion in FILTERS.items():
                if count > 1 or name != "DoA-only":
                    yield case("article", name, nodes, fusion, pick)
        if channel == "full":
            for nodes, limit in [("all in reach", None), ("the nearest", 1)][: 1 + every_count]:
                for name, clocks in DEFAULTS.items():
                    pick = near(nearest=limit)
                    yield case("default", name, nodes, ("robust", clocks), pick)
