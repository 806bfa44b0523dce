"""Histories of DreamDB. The SDK works on two copies of a store: the plain one, and the one that compactd tends."""

from ..engine import System
from .play import play
from .profile import generate

SYSTEM = System("dreamdb", generate, play)
