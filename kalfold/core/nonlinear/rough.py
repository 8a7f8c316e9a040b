"""The slope of a function that is not smooth near x, from steps of three lengths.

The finest slope is the exact one, or that of ever shorter steps. It stands beside a lone kink or
jump. On a kink, or where the function is a line of another slope over σ/1400, central differences
over that step replace it. Those over σ/4 replace them in turn inside a wider guard, or on a stair.
"""

from ..._arrays import INF, Array, column, const, roundoff, xp
from .parabolas import BACK, Parabolas, short_steps

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    Fitted = Callable[[Array, Array], Parabolas]  # from axes and steps

_SHRINK = 15.154  # no simple ratio, so that no period repeats from step to step
_ROUNDS = 24
_KEPT = 4  # rounds that leave a bend as it was: the kink is then within 1e-8 σ, and x is on it
_BENDS = 4  # a guard or a stair can put 2.2 times a parabola's bend into its slope
_STEEPER = 1.2  # over the shorter of two steps, a slope is 1.62 times at a jump, and 1.27 at a root


def long_steps(x: Array, sigma: Array) -> Array:
    """σ/4, or four short steps where σ is lost in x's round-off."""
    least = short_steps(x, sigma) * 4
    return xp.where(sigma * 0.25 > least, sigma * 0.25, least)


def _three_steps(x: Array, sigma: Array) -> list[Array]:
    """One that is short under a huge prior too, its mirror image, and a long one."""
    short = short_steps(x, xp.minimum(sigma, xp.where(abs(x) > 1, abs(x), 1)))
    return [short, -short, long_steps(x, sigma)]


def _resolution(parabolas: Parabolas) -> Array:
    """A switch that is further than this can be told from x, however wide the prior."""
    position = parabolas.position
    return xp.where(position > 0, position * xp.epsilon(position) ** 0.55, INF)


def near_switches(
    probe: "Callable[[Array, Array], tuple[Array, Array]]",
    x: Array,
    value: Array,
    sigma: Array,
    axes: Array,
    exact: Array,
) -> Array:
    """The slopes (k, b) along the axes (k, n) of a traced function, whose own are `exact`.

    `probe(points, shares)` gives its values, and whether it has a switch within that share of the
    way to each point.
    """
    three = _three_steps(x, sigma)
    four, k = [Parabolas(x, axes, steps) for steps in three + [-three[2]]], len(axes)
    least = xp.minimum(_resolution(four[0]) / four[0].up, xp.full((), _SHRINK**-_KEPT, x))[:, 0]
    shares = xp.concatenate([least, least, xp.full((6 * k,), 1.0, x)], 0)
    values, met = probe(xp.concatenate([side for p in four for side in p.points()], 0), shares)
    for each, rises in zip(four, xp.reshape(values - value, (4, 2 * k, len(value)))):
        each.through(value, rises[:k], rises[k:])
    met = xp.reshape(met, (8, k))
    on = column(met[0] | met[1])
    slopes = _unshifted(_coarsened(exact, on, *four[:3]), four[:3], lambda: four[3])
    return xp.where(on | column(met[4] | met[5]), slopes, exact)


def searched(parabolas: "Fitted", sigma: Array, first: Parabolas, j: int) -> Array:
    """Column j of the slope of a function that can only be called, after its `first` parabolas."""
    finest, on = _shortened(parabolas, first, j)
    axis = first.axes[j : j + 1]
    three = [parabolas(axis, steps) for steps in _three_steps(first.x, sigma)]
    # `v / (abs(v) + 1e-6)` has a slope at 0, but it is that of a jump.
    sides = abs(three[0].forwards) + abs(three[0].backwards)
    narrow = (sides * three[0].up / _resolution(three[0]) < abs(finest)) & (sides * 8 < abs(finest))
    slopes = _coarsened(finest, on | narrow, *three)
    return _unshifted(slopes, three, lambda: parabolas(axis, -three[2].steps))[0]  # type: ignore[no-any-return]


def _shortened(parabolas: "Fitted", first: Parabolas, j: int) -> tuple[Array, Array]:
    """Column j, each entry from the first of ever shorter steps that can be trusted.

    Also where none can, since x lies on a jump or a kink, or the function rounds inside.
    """
    steps, done, bend, before = first.steps, first.straight[j], first.bend[j], first.slope[j]
    slope, short, kept = xp.where(done, before, 0), first.short[j], xp.full(bend.shape, 0.0, bend)
    on = kept > 0
    for _ in range(_ROUNDS):
        steps = steps / _SHRINK
        if xp.all(done | on) or steps[j] <= abs(first.x[j]) * roundoff(steps):
            break
        now = parabolas(first.axes[j : j + 1], steps)
        change, bent, noise = abs(now.slope[0] - before), now.bend[0], now.noise[0]
        # A curve or a kink moves the slope by no more than the bend that it showed. A function that
        # rounds inside moves it by more, and bends more, so there the longer step was the better.
        foreseen = change <= xp.where(bent * 8 < bend, bend * 2, bend * 0.65) + noise
        rough = short & (bend < abs(before) * 0.3) & (xp.logical_not(foreseen) | (bent > bend * 2))
        # A kink keeps its bend and a jump's grows, until a shorter step's round-off hides it.
        kept = xp.where(short & (bent * 2 > bend), kept + 1, 0)
        hidden = (abs(bent - bend) * 2 < bend) & (bent < noise * 64)
        on = on | rough | hidden | (kept >= _KEPT) & (now.up < _resolution(now))[0]
        parabola = (bent * 4 < bend) & (change <= bent * now.tolerance[0])  # as at a peak
        straight = now.straight[0] if short else bent <= noise
        settles = xp.logical_not(done | on) & foreseen & (straight | parabola)
        slope, done = xp.where(settles, now.slope[0], slope), done | settles
        bend, before, short = bent, now.slope[0], now.short[0]
    return slope, xp.logical_not(done)


def _coarsened(
    finest: Array, on: Array, short: Parabolas, mirrored: Parabolas, long: Parabolas
) -> Array:
    """The finest slopes, or those of longer steps where they are the better."""
    ahead, behind, size, noise = short.forwards, -mirrored.forwards, abs(finest), short.noise
    nearer_ahead, nearer_behind = -mirrored.backwards, short.backwards
    sound_ahead = abs(nearer_ahead) <= abs(ahead) * _STEEPER + noise
    sound_behind = abs(nearer_behind) <= abs(behind) * _STEEPER + noise
    unbroken = short.straight | sound_ahead & sound_behind
    gentler = xp.minimum(abs(ahead), abs(behind))
    on = on | (size <= noise) & (gentler > noise)  # flat only inside a guard, or on a stair
    # Or each side is a line from x, and the finest slope is that of neither.
    crooked = abs(ahead - nearer_ahead) + abs(behind - nearer_behind) + noise
    on = on | (xp.minimum(abs(ahead - finest), abs(behind - finest)) > crooked * _BENDS)
    differs = xp.logical_not(abs(short.slope - finest) <= (short.bend + noise) * _BENDS)

    # Where the two central differences nearly agree, Richardson's rule takes out their error.
    central = (ahead + behind) * 0.5
    error = (central - (nearer_ahead + nearer_behind) * 0.5) / (1 - BACK**2)
    converges = abs(central - finest) < abs(error) * 2  # as for v * abs(v) at 0
    central = xp.where(abs(error) < abs(central) * short.tolerance**2, central - error, central)
    central = xp.where(converges, finest, central)

    # On a jump, the slope is that of the side that has none, carried back to x.
    side = xp.where(sound_ahead, nearer_ahead - ahead * BACK, nearer_behind - behind * BACK)
    side = side / (1 - BACK)
    # If both have, as `sign` does, it is the finest, or that from the short steps to the long.
    beyond = (long.forwards * long.up - ahead * short.up) / (long.up - short.up)
    back = (long.backwards * long.down - nearer_behind * short.down) / (long.down - short.down)
    beyond = xp.where((size > 0) & (size * 8 < gentler), finest, (beyond + back) * 0.5)
    side = xp.where(sound_ahead | sound_behind, side, beyond)

    slope = xp.where(on | xp.isnan(ahead) & xp.isnan(behind), side, finest)
    slope = xp.where(unbroken & (on | differs), central, slope)
    return lengthened(slope, short, long)


def _unshifted(
    slope: Array, three: list[Parabolas], long_mirrored: "Callable[[], Parabolas]"
) -> Array:
    """The slopes, without the effect of a guard that is added, as g is in `v / (abs(v) + g)`.

    That shifts each side by a constant, so central differences creep towards the slope as the step
    grows. A chord along one side has no shift.
    """
    short, mirrored, long = three
    inner, middle = _central(short, mirrored)
    creeps = (slope == long.slope) & (abs(middle - inner) > short.noise)
    if xp.decided(xp.any(creeps)) is False:
        return slope
    nearer, outer = _central(long, long_mirrored())
    first, second, last = middle - inner, nearer - middle, outer - nearer
    creeps = (
        creeps & (first * second > 0) & (second * last > 0) & (abs(last) * _BENDS < abs(second))
    )
    return xp.where(creeps, outer + last * (BACK / (1 - BACK)), slope)


def _central(parabolas: Parabolas, mirrored: Parabolas) -> tuple[Array, Array]:
    """The central differences over the step behind, and over the whole step."""
    nearer = (parabolas.backwards - mirrored.backwards) * 0.5
    return nearer, (parabolas.forwards - mirrored.forwards) * 0.5


def lengthened(slope: Array, short: Parabolas, long: Parabolas) -> Array:
    """The slopes, or those of the long step where that sees a line which they miss.

    They miss it if they are flat, or under half of it, or as far off as their own bend allows. A
    line much gentler than they are is that of an angle that has gone round.
    """
    gap, size = abs(long.slope - slope), abs(long.slope)
    doubt = (long.bend + long.noise) * _BENDS
    line = (doubt < gap) & (doubt < size) & (abs(slope) < size * 2)
    blurred = gap < (short.bend + short.noise) * _BENDS
    weak = long.short & (slope * long.slope * 2 < size * size)
    missed = (abs(slope) <= short.noise) | weak | blurred
    return xp.where(line & missed, long.slope, slope)
