"""The adaptive method's plan on kinks: try what still yields rare points, and join the pieces."""

from dataclasses import dataclass

import numpy as np

from ddcid_torch.explorer.bandit import Bandit
from ddcid_torch.explorer.kinks.departures import Departures, pieces
from ddcid_torch.explorer.kinks.moves import Move
from ddcid_torch.explorer.kinks.recorder import Launcher
from ddcid_torch.explorer.strategy import Outcome, RunTask, Strategy

_PRIORS = {
    Move.FRESH: 3,
    Move.KICK: 2,
    Move.REDRAW: 3,
    Move.CROSS: 2,
    Move.THIN: 4,
    Move.RIDGE: 2,
    Move.CLIMB: 1,
    Move.BETWEEN: 1,
    Move.NEWTON: 1,
}
# Outside nets there are no hubs and few ridges, so two moves must find nearly all the passes.
_PLAIN_PRIORS = _PRIORS | {Move.CROSS: 0, Move.CLIMB: 5, Move.BETWEEN: 3}
_AFRESH = (Move.FRESH, Move.NEWTON)
# This share of the origins is among this many of the lowest minima, where users look first.
_LOW_SHARE, _LOW_POINTS = 0.4, 12
# A net's rarest minima lie just over ridges, where most tries find common ones. So this share of
# the attempts goes there, whatever it has yielded.
_CROSSING_SHARE = 0.25
# While more than this share of the minima lies outside the largest piece of the map, this share
# of the attempts sets out to join them to it.
_STRAYS, _JOINING_SHARE = 0.03, 0.6
# A large map outgrows that. With twice the strays, and more than a hard few, this share does.
_FEW_STRAYS, _URGENT_SHARE = 4, 0.93
# After this share of its time, a run does nothing but join until those few are all that is left.
_LATE = 0.65
# What an attempt costs besides its steps, in steps.
_OVERHEAD = 3


@dataclass(eq=False, kw_only=True)
class MoveTask(RunTask):
    move: Move


class KinkMapping(Strategy):
    def __init__(self, launcher: Launcher) -> None:
        super().__init__(launcher.run)
        self._launcher, self._departures = launcher, Departures(launcher)
        options, self._moves = self.run.options, self._departures.moves
        self._passes = options.goal == "map" and options.max_index > 0
        self._bandit = Bandit(len(Move), self.random)
        starts = self.context.objective.starts.double().cpu().numpy()
        # A start may lie beside a minimum or a saddle, and the user means whichever it is.
        kinds = (0, None) if self._passes and not launcher.register.context.large else (0,)
        self._first = [(x, index) for index in kinds for x in starts]

    def width(self, efficient: int) -> int:
        return self._launcher.width

    def launch(self, count: int) -> None:
        for _ in range(count):
            if self._first:
                x, index = self._first.pop(0)
                self._launcher.launch(RunTask(index=index), self._moves.from_given(x, index))
            elif not (self._passes and self._join()):
                self._explore()

    def learn(self, outcome: Outcome) -> None:
        task, point = outcome.task, outcome.point
        if not isinstance(task, MoveTask):
            return
        # Reaching a point that few searches reach is evidence of a move that finds new ones.
        rarity = point.visits**-1.5 if point is not None and point is not task.origin else 0.0
        if self.run.options.goal == "minimum":
            rarity *= point in self.landscape.minima[:_LOW_POINTS]
        self._bandit.reward(task.move, rarity, _OVERHEAD + task.local_steps)

    def _explore(self) -> None:
        minima = self.landscape.minima
        pools = {move: [m for m in minima if self._moves.is_open(m, move)] for move in Move}
        usual = _PRIORS if self._moves.knows_units else _PLAIN_PRIORS
        priors = [
            usual[move] * (move in _AFRESH or bool(pools[move])) * (self._passes or move.descends)
            for move in Move
        ]
        # Only Newton's method finds saddles of a higher index.
        priors[Move.NEWTON] *= max(self.run.options.max_index, 1) ** 3
        # Among many variables it gets nowhere from afar, and each of its steps is dear.
        priors[Move.NEWTON] *= not self._launcher.register.context.large
        # A net's passes between minima a hair apart are endless, and must not crowd out funnels.
        if self.random.random() < 0.5 and self._passes and self._moves.knows_units:
            priors = [prior * (move < Move.CROSS) for prior, move in zip(priors, Move, strict=True)]
        move = Move(self._bandit.draw(1, priors)[0])
        if self._moves.knows_units and pools[Move.CROSS] and self.random.random() < _CROSSING_SHARE:
            move = Move.CROSS
        task = MoveTask(move=move, index=move.index)
        if move in _AFRESH:
            self._launcher.launch(task, self._moves.afresh(move))
        else:
            low = self.run.options.goal == "minimum" or self.random.random() < _LOW_SHARE
            self._departures.launch(task, move, pools[move][: _LOW_POINTS if low else None], minima)

    def _join(self) -> bool:
        """Try to join a stray piece of the map to the rest, if enough of it is astray."""
        minima = self.landscape.minima
        strays = pieces(minima, self.landscape.graph.connections.values())[1:]
        astray, allowed = sum(map(len, strays)), _STRAYS * len(minima)
        urgent = astray > max(2 * allowed, _FEW_STRAYS)
        share = _URGENT_SHARE if urgent else _JOINING_SHARE
        late = urgent and self.run.share_spent > _LATE
        if astray <= allowed or (self.random.random() >= share and not late):
            return False
        sizes = np.array([len(piece) for piece in strays])
        piece = strays[self.random.choice(len(strays), p=sizes / astray)]
        self._departures.cross(piece, [minimum for minimum in minima if minimum not in piece])
        return True
