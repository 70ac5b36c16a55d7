"""Takes embeddings out of a step's hidden states, and reads them when the step is committed."""

from collections.abc import Iterable, Mapping

import numpy as np
from torch import Tensor

from klpm.engine.protocol import TokenEvent
from klpm.engine.runner.devices import Download
from klpm.engine.runner.inputs import upload


class Embeddings:
    def __init__(self, hidden: Tensor, row_by_request: Mapping[int, int]) -> None:
        """Copies the rows without waiting, before the next step can overwrite `hidden`."""
        self._request_ids = list(row_by_request)
        (rows,) = upload([np.array(list(row_by_request.values()))], hidden.device)
        self._vectors = Download(hidden.index_select(0, rows).float())

    def annotate(self, events: Iterable[TokenEvent]) -> None:
        """Gives each event its embedding. A request aborted during the step has no event."""
        vectors = dict(zip(self._request_ids, self._vectors.result().numpy(), strict=True))
        for event in events:
            if event.request_id in vectors:
                event.embedding = vectors[event.request_id].tobytes()
