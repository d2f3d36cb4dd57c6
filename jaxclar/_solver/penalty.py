"""The names under which release 0.4 pickled a user's own penalty. Only unpickling reads them."""

from typing import Any

from jaxclar import penalties

_MAKERS = {"singular values": "spectral", "entries": "entrywise", "columns": "columnwise"}


class _PlainProx:
    prox: Any


class Definition:
    kind: str
    function: Any
    closed_form: _PlainProx

    def migrate(self, parameters: Any, weight: Any) -> penalties.Penalty:
        """Return the penalty as this release has it."""
        if self.function is None:
            return penalties._rebuild_own("custom", (None, self.closed_form.prox), (), weight)
        return penalties._rebuild_own(_MAKERS[self.kind], (self.function,), parameters, weight)
