"""An office with two switches, and a hybrid MPC for them. The model and its weather are ours.

A heat pump can warm the floor slab, or a cooling tower can cool it. Both are cheap, but slow.
Whatever they leave undone, a thermostat makes up with electric radiators and a chiller. The cost is
the electricity. Everything is per square metre of floor, and a step is an hour.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

ROOM_CAPACITY, SLAB_CAPACITY = 15.0, 90.0  # Wh/K
ROOM_TO_SLAB, ROOM_TO_OUTSIDE, SLAB_TO_TOWER = 7.0, 0.9, 3.0  # W/K
PEOPLE, HEAT_PUMP, TOWER_PUMP = 14.0, 25.0, 2.5  # W
WINDOWS = 0.04  # the share of the sunshine that gets in
CHILLER_COP = 3.0
COMFORT, SETBACK = (21.0, 25.0), (16.0, 28.0)  # degrees, with and without people
START = 21.0, 21.0

SWITCHES = "slab_heating", "free_cooling"
MODES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
"""The MPC never has both switches on."""
BLOCKS = 1, 1, 2, 2, 3, 3, 6, 6
"""The hours for which a plan holds each of its modes."""
HORIZON = sum(BLOCKS)

Controller = Callable[[dict[str, float]], Mapping[str, Any]]
"""From the features to the switches, by name."""


class Weather(NamedTuple):
    """Hourly values, from a Monday's midnight."""

    outside: np.ndarray
    sun: np.ndarray
    occupied: np.ndarray

    def ahead(self, hour: int) -> Weather:
        """The forecast, which is perfect."""
        return Weather(*(series[hour : hour + HORIZON] for series in self))


class Run(NamedTuple):
    """A closed loop's hourly log."""

    features: dict[str, np.ndarray]
    decisions: dict[str, np.ndarray]
    electricity: np.ndarray

    @property
    def cost(self) -> float:
        """In kWh per square metre."""
        return float(self.electricity.sum() / 1000)

    def then(self, later: Run) -> Run:
        """Both logs as one."""
        join = lambda a, b: {name: np.append(a[name], b[name]) for name in a}
        return Run(
            join(self.features, later.features),
            join(self.decisions, later.decisions),
            np.append(self.electricity, later.electricity),
        )


def weather(weeks: int = 52, seed: int = 0, first_week: int = 0) -> Weather:
    """A temperate climate: seasons, days, and random spells of warmth and of cloud."""
    rng = np.random.default_rng(seed)
    hours = 168 * first_week + np.arange(168 * weeks + HORIZON)

    def spells(length: float) -> np.ndarray:
        memory = np.exp(-np.arange(5 * length) / length)
        noise = rng.normal(size=len(hours) + len(memory) - 1)
        return np.convolve(noise, memory / np.linalg.norm(memory), "valid")

    summer = -np.cos(2 * np.pi * (hours / 168 - 2) / 52)
    clear = 1 / (1 + np.exp(-1.5 * spells(30) - 0.5 * summer))
    daily = np.cos(2 * np.pi * (hours - 15) / 24)
    outside = 10 + 9 * summer + (2 + 4 * clear) * daily + 3 * spells(72)
    height = np.maximum(0.3 * summer + 0.7 * np.cos(2 * np.pi * (hours - 12) / 24), 0)
    occupied = (hours % 168 < 120) & (hours % 24 >= 8) & (hours % 24 < 18)
    return Weather(outside, 800 * height * (0.2 + 0.8 * clear), occupied)


def heat_pump_cop(outside: Any) -> Any:
    return 3 + 0.07 * outside


def step(room: Any, slab: Any, heating: Any, cooling: Any, now: Sequence[Any]) -> tuple[Any, ...]:
    """The room's and the slab's temperatures an hour later, and the electricity in Wh."""
    outside, sun, occupied = now
    to_slab = ROOM_TO_SLAB * (room - slab)
    gains = PEOPLE * occupied + WINDOWS * sun + ROOM_TO_OUTSIDE * (outside - room)
    drifted = room + (gains - to_slab) / ROOM_CAPACITY
    room = np.clip(drifted, *(COMFORT if occupied else SETBACK))
    thermostat = ROOM_CAPACITY * (room - drifted)
    charge = HEAT_PUMP * heating + SLAB_TO_TOWER * (outside - slab) * cooling
    pumps = HEAT_PUMP / heat_pump_cop(outside) * heating + TOWER_PUMP * cooling
    electricity = pumps + np.maximum(thermostat, -thermostat / CHILLER_COP)
    return room, slab + (to_slab + charge) / SLAB_CAPACITY, electricity


def plan(
    room: float, slab: float, forecast: Weather, blocks: Sequence[int] = BLOCKS
) -> tuple[np.ndarray, float]:
    """The best switches for each block, and their cost. Every plan is tried, so this is exact."""
    rooms, slabs, costs = np.array([room]), np.array([slab]), np.zeros(1)
    hours = zip(*(series.tolist() for series in forecast), strict=True)
    for length in blocks:
        # The plans so far branch into one row for each mode.
        for _ in range(length):
            rooms, slabs, electricity = step(rooms, slabs, MODES[:, :1], MODES[:, 1:], next(hours))
            costs = costs + electricity
        rooms, slabs, costs = (a.ravel() for a in np.broadcast_arrays(rooms, slabs, costs))
    modes = np.unravel_index(costs.argmin(), [len(MODES)] * len(blocks), order="F")
    return MODES[list(modes)] > 0, float(costs.min())


def features(room: float, slab: float, forecast: Weather, hour: int) -> dict[str, float]:
    """What a rule may look at."""
    outside, sun, occupied = forecast
    found = {"room": room, "slab": slab, "hour": hour % 24}
    found |= {"outside": outside[0], "sun": sun[0], "occupied": occupied[0]}
    found["hours_to_arrival"] = int(occupied.argmax()) if occupied.any() else HORIZON
    for hours in (3, 6, 12, 24):
        found[f"outside_next_{hours}h"] = outside[:hours].mean()
        found[f"sun_next_{hours}h"] = sun[:hours].mean()
        found[f"occupied_next_{hours}h"] = occupied[:hours].sum()
    return {name: float(value) for name, value in found.items()}


def simulate(days: Weather, controller: Controller | None = None, *, ask_mpc: bool = False) -> Run:
    """The closed loop under the MPC, or under another controller.

    With `ask_mpc`, the controller steers, but the log holds what the MPC would have decided.
    """
    (room, slab), seen, logged, used = START, [], [], []
    for hour in range(len(days.outside) - HORIZON):
        forecast = days.ahead(hour)
        seen.append(features(room, slab, forecast, hour))
        if controller is None:
            switches = plan(room, slab, forecast)[0][0]
        else:
            decided = controller(seen[-1])
            switches = np.array([decided[name] for name in SWITCHES], bool)
        logged.append(plan(room, slab, forecast)[0][0] if ask_mpc else switches)
        heating, cooling = switches
        room, slab, electricity = step(room, slab, heating, cooling, [s[0] for s in forecast])
        used.append(electricity)
    columns = {name: np.array([row[name] for row in seen]) for name in seen[0]}
    return Run(columns, dict(zip(SWITCHES, np.transpose(logged), strict=True)), np.array(used))


def always_off(features: Mapping[str, float]) -> dict[str, bool]:
    """The constant rule, which leaves all to the thermostat."""
    return dict.fromkeys(SWITCHES, False)
