"""What all that kalfold's constructors return have in common: they are values."""

from .._arrays import DESKTOP, const, xp
from ..core.forms import finalize

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .._stored.format import Reduced

if TYPE_CHECKING or DESKTOP:
    from .._engine import evaluated as evaluated
    from .._engine import unless as unless
    from .._stored.format import names_kept, stored
    from .desktop.calling import slot as slot
else:
    import gc

    def evaluated(method, owner, settings, *arrays):
        """The one way to call a user's function. A desktop keeps what is around it compiled."""
        return method(xp.watched(owner), settings, *arrays)

    def unless(condition, kept, run):
        """A choice that a desktop can compile."""
        return kept if condition else run()

    def slot(name, view):
        """A method that runs a view of its owner."""
        return lambda owner, state, packet: (
            (name != "_call_expect" and by_program(owner, view, state, packet))
            or finalize(view(owner, None, state, packet))
        )

    def by_program(owner, view, state, packet):
        """The view's state by compiled code, or None. A filter gets that on its third call."""
        if owner._calls < 3:
            owner._calls += 1
            if owner._calls == 3 and getattr(owner, "_is_numeric", False):
                gc.collect()
                try:  # or the compiler would find no room
                    if not hasattr(gc, "mem_free") or gc.mem_free() > 45_000:
                        from .._arrays.board.programs import Programs

                        owner._programs = Programs()
                except MemoryError:
                    pass
        return owner._programs and owner._programs.run(state, packet, view, owner)


class Built:
    """Something that never changes. `_recipe`, which is set last, is the public call that made it.

    Attributes without a leading underscore are the model: the engine takes their arrays as
    parameters and all else as structure.
    """

    _holds_arrays = True
    _calls, _programs = 0, None  # on a board
    _recipe: "tuple[str, dict[str, object]]" = ("", {})
    kind: "int | None" = None  # whether the model asks for double precision or complex numbers

    def __setattr__(self, name: str, value: object) -> None:
        if self._recipe[0] and name[0] != "_":
            raise AttributeError(
                "%s cannot be set, since what %s builds never changes: build another, which costs "
                "no new compiling, or use varying" % (name, self._recipe[0])
            )
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        name, arguments = self._recipe
        given = ["%s=%r" % item for item in arguments.items() if item[1] is not None]
        return "%s(%s)" % (name, ", ".join(given))

    if TYPE_CHECKING or DESKTOP:

        def __reduce__(self) -> "Reduced":
            # The stored arrays no longer show which precision the user's own arguments asked for.
            return stored(*self._recipe, self.kind) + names_kept(self)
