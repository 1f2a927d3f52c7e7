"""What register lists call things. Only words with one meaning are here; the rest are refused."""

import re
import unicodedata


def folded(text: str) -> str:
    """Without letter case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text.casefold()))


def _spellings(**meanings: str) -> dict[str, str]:
    return {
        folded(word): meaning
        for meaning, words in meanings.items()
        for word in (meaning, *words.split(","))
        if word
    }


#: A header's meaning: a tag's key, or something that a key is worked out from. Where several
#: columns give the name or the description, the earlier spelling counts.
HEADERS = _spellings(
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
    decimals_from="",
    exponent_from="",
    invalid="invalid value, invalid values",
    enum="enumeration, states, labels",
    unit="units, eng unit, eng units, engineering unit, engineering units, eu, uom,"
    "unit of measure, einheit",
    description="desc, beschreibung, comment, comments, kommentar",
    access="r/w, read/write, client access, access type, access mode, access rights, zugriff",
    min="minimum, min value",
    max="maximum, max value",
    raw_min="",
    raw_max="",
    interval="poll interval, polling interval, interval s, poll interval s, scan rate s",
    interval_ms="poll interval ms, polling interval ms, scan rate ms, poll rate ms",
    publish="",
    deadband="",
    verify="",
    dangerous="",
    internal="",
    unit_id="slave, slave id, slave address, device id, device address, server id, station,"
    "slave addr, slave no, slave number, server address, unit identifier, unit address",
)

#: Columns that are passed over without a warning.
REMARKS = frozenset(
    _spellings(
        note="notes, remark, remarks, no, nr, id, index, item, row, default, default value, range,"
        "group, category, location, example, respect data type, bemerkung"
    )
)

#: In the words of a header that is not understood, the signs that its column changes values.
CHANGES_VALUES = re.compile(
    r"scal(e|ing)|skal|multipl|divis|divid|fa[ck]tor|coeff|offset|swap|endian|mask|formula|"
    r"conver[st]|exponent|decimal|resolution|precision|inver[st]|negat|signed|data ?type|"
    r"(byte|word) ?order|valid when|function code|register type|"
    r"\b(gain|ratio|slope|bias|span|weight|sign|bits?|raw|sf|dp|div|mult?|teiler|equation)\b"
)

#: INT, DINT, REAL and their kin are as in IEC 61131-3; Short, Long and Double as in OPC servers.
TYPES = _spellings(
    uint16="word, uint, ushort, u16, ui16, int16u, unsigned 16, unsigned short, unsigned int16,"
    "16-bit unsigned, unsigned 16-bit, 16-bit unsigned integer, unsigned 16-bit integer, uint16_t",
    int16="short, int, s16, i16, sint16, signed 16, signed short, signed int16, 16-bit signed,"
    "signed 16-bit, 16-bit signed integer, signed 16-bit integer, int16_t",
    uint32="dword, double word, udint, ulong, u32, ui32, int32u, unsigned 32, unsigned long,"
    "unsigned int32, 32-bit unsigned, unsigned 32-bit, 32-bit unsigned integer,"
    "unsigned 32-bit integer, uint32_t",
    int32="dint, long, s32, i32, sint32, signed 32, signed long, signed int32, 32-bit signed,"
    "signed 32-bit, 32-bit signed integer, signed 32-bit integer, int32_t",
    uint64="qword, lword, ulint, u64, int64u, unsigned 64, 64-bit unsigned, uint64_t",
    int64="lint, llong, s64, i64, sint64, signed 64, 64-bit signed, int64_t",
    float32="float, real, single, f32, fp32, real32, 32-bit float, float 32-bit",
    float64="double, lreal, f64, fp64, real64, 64-bit float, float 64-bit",
    bool="boolean, bit",
    string="str, text, ascii",
    bcd16="bcd",
    bcd32="lbcd",
    mantissa_exponent="",
)
#: Some makers mean another width by these, so the addresses have to bear them out.
LOOSE_TYPES = frozenset({"int", "uint", "long", "ulong", "double"})

TABLES = _spellings(
    holding="holding register, holding registers, hr, 4x, 4xxxx",
    input="input register, input registers, ir, 3x, 3xxxx",
    coil="coils, coil status, 0x, 0xxxx",
    discrete="discrete input, discrete inputs, input status, di, 1x, 1xxxx",
)
TABLE_OF_FUNCTION = {
    **dict.fromkeys((1, 5, 15), "coil"),
    **dict.fromkeys((3, 6, 16, 23), "holding"),
    2: "discrete",
    4: "input",
}

#: "Little-endian" is missing, since it is said of both CDAB and DCBA.
ORDERS = _spellings(
    ABCD="big-endian, big, high word first",
    CDAB="word swap, word swapped, swap words, low word first",
    BADC="byte swap, byte swapped, swap bytes",
    DCBA="",
)
ACCESS = _spellings(
    r="ro, read, read only",
    rw="read/write, read and write",
    w="wo, write, write only",
)
PUBLISH = _spellings(always="", change="on change")
BOOLEANS = _spellings(true="yes, y, x, 1, wahr, ja", false="no, n, 0, falsch, nein")

#: What people put in a cell to say that it is empty.
BLANKS = frozenset({"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "n/a", "none"})
#: The names of rows that only account for unused addresses.
UNUSED = frozenset(_spellings(reserved="not used, unused, reserviert"))
