"""A header among the rows, where files were joined end to end. One in another order would mislabel all below it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpufair.inputs.arrays import Mask, from_texts, plain, take, to_mask
from gpufair.inputs.columns import headings
from gpufair.inputs.dataset import Columns, Dataset
from gpufair.inputs.names import KNOWN_NAMES, USUAL_NAMES, without_unit
from gpufair.inputs.values.faults import Fault, Screen

_REPEATED = Fault("repeated_headers", "the names of the columns once more", "Remove them.", 1, asked_for=True)
_OTHER = Fault(
    "second_headers",
    "a second header, whose columns differ from those of the first",
    "The rows below it would be misread. Save each part as a file of its own in one folder, and give the folder.",
    fatal=True,
)


class HeaderFinder:
    def __init__(self, dataset: Dataset) -> None:
        pairs = list(zip(dataset.tables, dataset.roles, strict=True))
        self._own = {
            role: {without_unit(headings(table)[roles[role]]) for table, roles in pairs if role in roles}
            for role in dataset.roles[0]
        }
        titles = {name for table, _ in pairs for name in table.columns if any(map(str.isalpha, name))}
        self._known = KNOWN_NAMES | set(map(without_unit, titles))
        usual = " ".join(line for lines in USUAL_NAMES.values() for line in lines).split()
        self._spellings = from_texts(sorted({name.lower() for name in (*titles, *usual, *self._known)}))

    def are_names(self, values: pa.Array) -> Mask:
        if values.type != pa.string():
            return np.zeros(len(values), np.bool_)
        return to_mask(pc.is_in(pc.utf8_lower(pc.utf8_trim(values, ' \t"\ufeff')), value_set=self._spellings))

    def screen(self, columns: Columns, screen: Screen, suspects: Mask) -> None:
        """A row is a header if at least two of its values, and most of them, are names of columns."""
        if not len(rows := np.flatnonzero(suspects)):
            return
        texts = {
            role: values
            for role, column in columns.items()
            if role in self._own and (values := plain(take(column, rows))).type == pa.string()
        }
        named = sum((self.are_names(text) for text in texts.values()), np.zeros(len(rows), np.int64))
        repeated, other = np.zeros((2, screen.rows), np.bool_)
        for at in np.flatnonzero(named >= max(2, len(texts) // 2)).tolist():
            same = all(without_unit(text[at].as_py() or "") in self._own[role] for role, text in texts.items())
            (repeated if same else other)[rows[at]] = True
        screen.reject(_REPEATED, repeated)
        screen.reject(_OTHER, other, *(columns[role] for role in texts))
