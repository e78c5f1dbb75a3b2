"""Emulated radios on loopback, for the real vendor libraries to talk to (docs/radios.md)."""

from pilotfix.sim.emulator.air import Air
from pilotfix.sim.emulator.board import EmulatedBoard
from pilotfix.sim.emulator.feed import Feed, Played, Source
from pilotfix.sim.emulator.heimdall import EmulatedKraken, HeimdallServer
from pilotfix.sim.emulator.iiod import IiodServer

__all__ = [
    "Air",
    "EmulatedBoard",
    "EmulatedKraken",
    "Feed",
    "HeimdallServer",
    "IiodServer",
    "Played",
    "Source",
]
