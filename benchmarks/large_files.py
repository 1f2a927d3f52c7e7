"""Large configurations. Each shape is a function from a number of tags to the `devices` section."""

_UNITS_ON_A_BUS = 200
_KINDS = (
    "type: uint16, scale: 0.1, unit: V",
    "type: int16, scale: 0.01, unit: A",
    "type: float32, unit: kW",
    "type: uint32, unit: Wh",
)


def _device(name, tags, keys=(), number=0):
    bus, unit_id = f"big{number // _UNITS_ON_A_BUS}", 1 + number % _UNITS_ON_A_BUS
    lines = [f"  {name}:", f"    bus: {bus}", f"    unit_id: {unit_id}", "    interval: 1h"]
    lines += [f"    {it}" for it in keys]
    return "\n".join([*lines, "    tags:", *(f"      {it}" for it in tags), ""])


def _tags(count, keys=""):
    return [f"point_{n}: {{address: {n}{keys}}}" for n in range(count)]


def _devices(count, each):
    def tags(d):
        return [
            f"point_{n}: {{address: {2 * n}, {_KINDS[n % 4]}, description: Point {n} of unit {d}}}"
            for n in range(each)
        ]

    return "".join(_device(f"d{d}", tags(d), number=d) for d in range(count // each))


def plant(count):
    return _devices(count, 100)


def unlike_tags(count):
    """The worst case: each tag has a scale of its own, so none can be copied from another."""
    return _device("d", [f"point_{n}: {{address: {n}, scale: 1.{n}1}}" for n in range(count)])


def many_devices(count):
    return _devices(count, 5)


def one_device(count):
    return _device("d", _tags(count, ", scale: 0.1, unit: V"))


def names_in_allow_write(count):
    names = ", ".join(f"point_{n}" for n in range(count))
    return _device("d", _tags(count, ", access: rw"), [f"allow_write: [{names}]"])


def patterns(count):
    """One for every ten tags, with the wildcard at either end."""
    listed = ", ".join(f"'point_{n}?'" if n % 2 else f"'*_{n}?'" for n in range(1, count // 10))
    keys = [f"allow_write: [{listed}]", f"poll: [{listed}]"]
    return _device("d", _tags(count, ", access: rw"), keys)


def far_statuses(count):
    values = [f"v{n}: {{address: {n}, status: {{from: s{n}}}}}" for n in range(count // 2)]
    statuses = [f"s{n}: {{table: input, address: {n}}}" for n in range(count // 2)]
    return _device("d", values + statuses)


def formulas(count):
    pairs = [f"f{n}: {{formula: point_{n} - point_{n // 2}}}" for n in range(count // 2)]
    return _device("d", _tags(count // 2) + pairs)


def chained_formulas(count):
    """A running total, in which each formula builds on the one before."""
    chain = [f"f{n}: {{formula: f{n - 1} + point_{n}}}" for n in range(1, count // 2)]
    return _device("d", [*_tags(count // 2), "f0: {formula: point_0 * 2}", *chain])


def one_misspelt_source(count):
    return _device("d", [*_tags(count, ", status: {from: stauts}"), "status: {address: 65000}"])


def misspelt_formulas(count):
    wrong = [f"f{n}: {{formula: piont_{n} * 2}}" for n in range(count // 2)]
    return _device("d", _tags(count // 2) + wrong)


#: Each with whether the file is valid.
SHAPES = {
    **dict.fromkeys((plant, many_devices, one_device, names_in_allow_write, patterns), True),
    **dict.fromkeys((far_statuses, formulas, chained_formulas), True),
    **dict.fromkeys((one_misspelt_source, misspelt_formulas), False),
}
