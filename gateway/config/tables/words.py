"""What register lists call things. Only words with one meaning are here; the rest are refused."""

import re
import unicodedata


def folded(text: str) -> str:
    """Without letter case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text.casefold()))


def plain(text: str) -> str:
    """Without letter case and extra spaces. Punctuation stays, since 1/10 is not 110."""
    return " ".join(text.casefold().split())


def spellings(**meanings: str) -> dict[str, str]:
    return {
        folded(word): meaning
        for meaning, words in meanings.items()
        for word in (meaning, *words.split(","))
        if word
    }


#: INT, DINT, REAL and their kin are as in IEC 61131-3; Short, Long and Double as in OPC servers.
TYPES = spellings(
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
#: Python's codes, as VOLTTRON has them. Their letter case counts, so `words` cannot explain them.
STRUCT_CODES = {">f": "float32", ">d": "float64"} | {
    f">{code}": f"{'u' * code.isupper()}int{bits}"
    for codes, bits in (("hH", 16), ("iIlL", 32), ("qQ", 64))
    for code in codes
}
#: Some makers mean another width by these, so the addresses have to bear them out.
LOOSE_TYPES = frozenset({"int", "uint", "long", "ulong", "double"})

TABLES = spellings(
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
ORDERS = spellings(
    ABCD="big-endian, big, high word first",
    CDAB="word swap, word swapped, swap words, low word first",
    BADC="byte swap, byte swapped, swap bytes",
    DCBA="",
)
#: ioBroker's endings of a type, as in uint32sw.
ORDER_OF_SUFFIX = {"be": "ABCD", "sw": "CDAB", "sb": "BADC", "le": "DCBA"}
ACCESS = spellings(
    r="ro, rd, read, read only",
    rw="read/write, rd/wr, read and write",
    w="wo, write, write only",
)
PUBLISH = spellings(always="", change="on change")
BOOLEANS = spellings(true="yes, y, x, 1, wahr, ja", false="no, n, 0, falsch, nein")

#: What people put in a cell to say that it is empty.
BLANKS = frozenset({"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "n/a", "none"})
#: The names of rows that only account for unused addresses.
UNUSED = frozenset(spellings(reserved="not used, unused, reserviert"))
