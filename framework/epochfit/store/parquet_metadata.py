"""Columns' units and descriptions, where TOPCAT and astropy look for them in a Parquet file.

Parquet has no place of its own for these. TOPCAT reads a VOTable with no data from the file's
metadata (VOParquet 1.0, an IVOA Note), and astropy reads the YAML header of its ECSV format.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import pyarrow as pa

from epochfit.interfaces.format import tag_of

if TYPE_CHECKING:
    from astropy.table import Table

VOTABLE = {"version": "1.4", "xmlns": "http://www.ivoa.net/xml/VOTable/v1.3"}
# By Arrow's name for a type. A VOTable has no signed bytes, and no wider unsigned integers.
DATATYPES = {
    "bool": "boolean",
    "uint8": "unsignedByte",
    **dict.fromkeys(["int8", "int16"], "short"),
    **dict.fromkeys(["uint16", "int32"], "int"),
    **dict.fromkeys(["uint32", "int64", "uint64"], "long"),
    **dict.fromkeys(["halffloat", "float"], "float"),
    "double": "double",
}


def column_metadata(
    schema: pa.Schema, empty: "Table", texts: Mapping[str, Iterable[str]]
) -> dict[str, str]:
    """The file's metadata. `empty` has the same columns, and `texts` each text column's values."""
    from astropy.table.meta import get_yaml_from_table

    # Astropy needs the width of a text column, and reads a null there as the word None.
    widths = {name: max(map(len, ["None", *values])) for name, values in texts.items()}
    return {
        "IVOA.VOTable-Parquet.version": "1.0",
        "IVOA.VOTable-Parquet.content": _votable(schema),
        "table_meta_yaml": "\n".join(get_yaml_from_table(empty)),
        **{f"table::len::{name}": str(width) for name, width in widths.items()},
    }


def _votable(schema: pa.Schema) -> str:
    root = ElementTree.Element("VOTABLE", VOTABLE)
    table = ElementTree.SubElement(ElementTree.SubElement(root, "RESOURCE"), "TABLE")
    for field in schema:
        listed = pa.types.is_list(field.type) or pa.types.is_fixed_size_list(field.type)
        datatype = DATATYPES.get(str(field.type.value_type if listed else field.type), "char")
        element = ElementTree.SubElement(table, "FIELD", name=field.name, datatype=datatype)
        if listed or datatype == "char":
            element.set("arraysize", "*")
        if unit := tag_of(field, "unit"):
            element.set("unit", _vounit(unit))
        if description := tag_of(field, "description"):
            ElementTree.SubElement(element, "DESCRIPTION").text = description
    return ElementTree.tostring(root, encoding="unicode")


def _vounit(text: str) -> str:
    """In the VO's spelling, if it has one."""
    from astropy.units import Unit

    try:
        with warnings.catch_warnings(action="ignore"):
            return str(Unit(text).to_string("vounit"))
    except ValueError:
        return text
