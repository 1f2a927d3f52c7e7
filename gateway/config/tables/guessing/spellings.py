"""What register lists call their columns and their tables."""

import re

from gateway.config.tables.words import spellings

_SPELT_ONE_WAY = """divisor formula signed decimals_from exponent_from raw_min raw_max publish
    deadband verify dangerous internal"""
#: The headers that need no mapping. Of several names or descriptions, the earlier spelling counts.
#: A new spelling could change what a table means that loads without it, so it goes in `LIKELY`.
HEADERS = spellings(
    name="tag name, tag, point name, signal name, variable name, parameter name, register name,"
    "point, signal, variable, parameter, symbol, bezeichnung",
    address="addr, register, reg, register address, reg addr, modbus address, modbus register,"
    "start address, starting address, register number, register no, reference, adresse,"
    "address dec, address decimal, register dec, address 0-based, address zero-based",
    hex_address="address hex, addr hex, register hex, register address hex, hex, adresse hex",
    table="register type, reg type, object type, area, memory area, modbus table, register table",
    function="function code, fc, func, read function, modbus function, funktionscode,"
    "read fc, fc read, function read, read function code, function code read",
    type="data type, format, data format, value type, typ, datentyp",
    length="len, size, characters, string length, länge",
    registers="words, register count, number of registers, no of registers, length words,"
    "length registers, size words, size registers",
    order="byte order, word order, endianness, endian, byte sequence, word sequence",
    bit="bit number, bit no, bit index, bit position",
    bits="bit range",
    scale="scaling, scale factor, scaling factor, multiplier, factor, faktor, skalierung",
    offset="value offset",
    invalid="invalid value, invalid values",
    enum="enumeration, states, labels",
    unit="units, eng unit, eng units, engineering unit, engineering units, eu, uom,"
    "unit of measure, einheit",
    description="desc, beschreibung, comment, comments, kommentar",
    access="r/w, read/write, client access, access type, access mode, access rights, zugriff",
    min="minimum, min value",
    max="maximum, max value",
    interval="poll interval, polling interval, interval s, poll interval s, scan rate s",
    interval_ms="poll interval ms, polling interval ms, scan rate ms, poll rate ms",
    unit_id="slave, slave id, slave address, device id, device address, server id, station,"
    "slave addr, slave no, slave number, server address, unit identifier, unit address",
    **dict.fromkeys(_SPELT_ONE_WAY.split(), ""),
)

#: For any other header: the key that a proposal gives it. The first pattern that fits counts.
LIKELY = {
    "hex_address": r"\b(add?r|reg).* hex",
    "address": r"\b(add?ress?e?|addr|register|^id$)\b",
    "divisor": r"\bgain\b|divis|divid|teiler",
    "scale": r"transform|^scal(e|ing)\b|multipl|fa[ck]tor|resolution",
    "access": r"\bwrite?able$",
    "unit": r"\bunits?$",
    "name": r"\b(name|title|label)\b",
}
#: For cells that a key does not take: the meaning that a proposal gives them.
LIKELY_WORDS = {
    "access": {"yes": "rw", "true": "rw", "no": "r", "false": "r"},
    "scale": {"linear": "1", "0": "1"},
}

#: Columns that are passed over without a warning.
REMARKS = frozenset(
    spellings(
        note="notes, remark, remarks, no, nr, id, index, item, row, default, default value, range,"
        "group, category, location, example, respect data type, bemerkung,"
        "scaled data type, is scale, role, room, cw, wp"
    )
)

#: In the words of a header that is not understood, the signs that its column changes values.
CHANGES_VALUES = re.compile(
    r"scal(e|ing)|skal|multipl|divis|divid|fa[ck]tor|coeff|offset|swap|endian|mask|formula|"
    r"conver[st]|exponent|decimal|resolution|precision|inver[st]|negat|signed|data ?type|"
    r"(byte|word) ?order|valid when|function code|register type|"
    r"\b(gain|ratio|slope|bias|span|weight|sign|bits?|raw|sf|dp|div|mult?|teiler|equation)\b"
)

_FUNCTION = r"\b(fc ?|function code |function (?=0))(0x)?0?"
#: How a heading or a sheet's name speaks of each table.
TABLE_NAMES = {
    "input": rf"\binput[ _]?reg(ister)?s?\b|\b3x(x+\b|\)|$)|{_FUNCTION}4\b",
    "discrete": rf"\bdiscrete[ _]?inputs?\b|\b1x(x+\b|\)|$)|{_FUNCTION}2\b",
    "coil": rf"^[\W\d]*(read |output )?coils\b|\b0x(x+\b|\)|$)|{_FUNCTION}1\b",
    "holding": rf"\bholding([ _]?reg|$)|\b4x(x+\b|\)|$)|{_FUNCTION}3\b",
}
