"""Importance sampling of whole paths: choosing their route, adapting a proposal, and rejecting to equal weights."""

from .adapting import adapted, plain_proposal
from .drawing import Drawn, Order, batch_size, draw, find_broken, joined, unpadded
from .routes import Method, bridged_route, method_for, outline_steps, route_for

__all__ = [
    "Drawn",
    "Method",
    "Order",
    "adapted",
    "batch_size",
    "bridged_route",
    "draw",
    "find_broken",
    "joined",
    "method_for",
    "outline_steps",
    "plain_proposal",
    "route_for",
    "unpadded",
]
