"""Large sparse embeddings, which travel by rows: only those that a step has touched or changed.

Such an embedding's weight is a *table*. A pass's gradient for it goes to rank 0 with the pass's
report. Rank 0 compares the table with a copy, so it sends the right rows whatever has changed them.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from bcgc_mpi.backend.tensors import packed
from bcgc_mpi.passes.layout import Layout

# A smaller embedding is as quick to send whole.
_LEAST_BYTES = 1 << 20
# A table is compared with its copy in blocks that stay in the processor's cache.
_BLOCK_BYTES = 2 << 20


class Rows(NamedTuple):
    """Some rows of a table or of its gradient. With no `indices`, they are all of them."""

    indices: torch.Tensor | None
    values: torch.Tensor


def sparse_tables(model: nn.Module) -> frozenset[str]:
    """Return the names of the weights that are worth sending by rows.

    An embedding with `max_norm` is left out, since its forward pass changes its weights.
    """
    embeddings = (
        module for module in model.modules() if isinstance(module, nn.Embedding | nn.EmbeddingBag)
    )
    weights = {
        id(weight)
        for embedding in embeddings
        if embedding.sparse and embedding.max_norm is None
        for weight in embedding.parameters(recurse=False)
        if weight.nbytes >= _LEAST_BYTES and weight.ndim == 2
    }
    return frozenset(
        name for name, parameter in model.named_parameters() if id(parameter) in weights
    )


def packed_gradients(layout: Layout, gradients: Mapping[int, torch.Tensor], factor: float) -> bytes:
    """On a worker: return the pass's gradients for the tables, ready to be added up."""
    found = {}
    for number in layout.tables.keys() & gradients.keys():
        grad = gradients[number]
        grad = grad.float() if grad.itemsize < 4 else grad
        if grad.is_sparse and grad.sparse_dim() == 1:
            grad = grad.coalesce()
            found[number] = Rows(grad.indices()[0].cpu(), grad.values().cpu() * factor)
        else:
            found[number] = Rows(None, grad.to_dense().cpu() * factor)
    return packed(found) if found else b""


def summed(parts: Sequence[Rows], shape: torch.Size) -> torch.Tensor:
    """On rank 0: return the sum of the passes' gradients. It is sparse if all of them are."""
    dense = [part.values for part in parts if part.indices is None]
    indices = [part.indices for part in parts if part.indices is not None]
    if not indices:
        return sum(dense[1:], dense[0].clone())
    values = torch.cat([part.values for part in parts if part.indices is not None])
    sparse = torch.sparse_coo_tensor(torch.cat(indices)[None], values, shape, check_invariants=True)
    return sum(dense[1:], dense[0]) + sparse if dense else sparse.coalesce()


def take_changes(layout: Layout, changes: bytes) -> list[torch.Tensor]:
    """On a worker: write the rows that rank 0 has sent into the tables, and return those."""
    by_table = pickle.loads(changes)
    for number, rows in by_table.items():
        table = layout.trained[number].data
        if rows.indices is None:
            table.copy_(rows.values)
        else:
            table.index_copy_(0, rows.indices.to(table.device), rows.values.to(table.device))
    return [layout.trained[number] for number in by_table]


class TableHistory:
    """On rank 0: a copy of each table, and for each row the version in which it last changed.

    A worker has the tables as of some version, and 0 stands for none.
    """

    def __init__(self, layout: Layout) -> None:
        self._tables = {number: layout.trained[number] for number in layout.tables}
        self.version = 1
        self.copies = {
            number: table.detach().to("cpu", copy=True).contiguous()
            for number, table in self._tables.items()
        }
        self._versions = {
            number: np.ones(len(copy), np.int64) for number, copy in self.copies.items()
        }
        #: For each table, the share of its rows that the latest change has touched.
        self.changed_share = dict.fromkeys(self._tables, 0.0)
        self._packed: dict[int, bytes] = {}

    def update(self) -> None:
        """Find the rows that have changed, and if there are any, begin a new version."""
        following = self.version + 1
        for number, table in self._tables.items():
            rows = np.concatenate(list(self._differing(number)))
            if len(rows):
                indices = torch.from_numpy(rows)
                self.copies[number][indices] = table.detach()[indices].cpu()
                self._versions[number][rows] = self.version = following
                self.changed_share[number] = len(rows) / len(table)
                self._packed = {}

    def changes_since(self, version: int) -> bytes:
        """Return what `take_changes` needs to bring a worker from that version to the latest."""
        if version == self.version or not self._tables:
            return b""
        if version not in self._packed:
            changes = {}
            for number, copy in self.copies.items():
                indices = torch.from_numpy(np.flatnonzero(self._versions[number] > version))
                everything = len(indices) == len(copy)
                changes[number] = Rows(None, copy) if everything else Rows(indices, copy[indices])
            self._packed[version] = packed(changes)
        return self._packed[version]

    def _differing(self, number: int) -> Iterator[np.ndarray]:
        """Yield, block by block, the rows in which the table's bits are not those of its copy."""
        table = self._tables[number].detach()
        copy = _words(self.copies[number])
        size = max(_BLOCK_BYTES // copy[0].nbytes, 1)
        for start in range(0, len(copy), size):
            block = _words(table[start : start + size].cpu().contiguous())
            places = np.flatnonzero(block != copy[start : start + size])
            yield start + np.unique(places // copy.shape[1])


def _words(rows: torch.Tensor) -> np.ndarray:
    """Return the rows' bits as the widest integers that a row is a whole number of."""
    raw = rows.view(torch.uint8).numpy()
    width = next(width for width in (8, 4, 2, 1) if raw.shape[1] % width == 0)
    return raw.view(f"u{width}")
