"""The entities that write: switches, fans, lights, covers and thermostats."""

from fractions import Fraction

from gateway.codec.field import BIT_TABLES
from gateway.commissioning.importers.entry import Entry, Unfit
from gateway.commissioning.importers.home_assistant.hub import TABLES, Entity
from gateway.commissioning.importers.home_assistant.registers import register_keys
from gateway.commissioning.importers.home_assistant.sensors import REGISTER_TABLES, rounded, scaled
from gateway.commissioning.importers.result import LOCKED
from gateway.commissioning.importers.value import Value
from gateway.commissioning.writer import Hex, Keys

_WRITE_TYPES = {"holding": "holding", "holdings": "holding", "coil": "coil", "coils": "coil"}
_COVER_STATES = {"closed": 0, "open": 1, "opening": 2, "closing": 3}
#: In the order of a `target_temp_register` that has an address for each.
_MODES = ("auto", "cool", "dry", "fan_only", "heat", "heat_cool", "off")
#: Where two modes have one value, Home Assistant shows the first of these.
_MODE_RANKS = ("off", "heat", "cool", "heat_cool", "auto", "dry", "fan_only")
_MAX_VERIFY_DELAY = 60
#: A thermostat's registers of states, and how their labels' keys begin.
_STATE_REGISTERS = {
    "hvac_mode": "state_",
    "hvac_action": "action_",
    "fan_mode": "state_fan_",
    "swing_mode": "swing_mode_state_",
}


def switch(entity: Entity) -> None:
    entry, verify = entity.entry, entity.entry.child("verify")
    table = entry.choice("write_type", _WRITE_TYPES, "holding")
    on, off = entry.integer("command_on", 1), entry.integer("command_off", 0)
    command = _two_states(table, entity.address, [on], [off])
    state = _two_states(
        verify.choice("input_type", TABLES | _WRITE_TYPES, table),
        verify.integer("address", entity.address),
        verify.integers("state_on", on),
        verify.integers("state_off", off),
    )
    if (state.get("enum") and state["table"] in BIT_TABLES) or (table == "coil" and off):
        entity.note("this switch is on while its bit is false; read and write it by its labels")
    if "verify" not in list(entry):  # even an empty one turns reading on
        entity.note(
            "without `verify`, Home Assistant showed its last command; this tag is read from the "
            "device, so give it `access: w` if the address cannot be read"
        )
    if (delay := verify.integer("delay", 0)) > _MAX_VERIFY_DELAY:
        delay = _MAX_VERIFY_DELAY
        verify.at("delay").warn(f"shortened to {delay} seconds")
    _add_control(entity, command, state | {"verify_within": f"{delay}s" if delay else None})
    if entry.text("write_type", "").endswith("s"):
        _use_multiple_write(entity, table)


def light(entity: Entity) -> None:
    switch(entity)
    for name in ("brightness", "color_temp"):
        if address := entity.entry.integer(f"{name}_address", 0):  # Home Assistant ignores 0 too
            keys = {"address": address, "invalid": Hex(0xFFFF), "min": 0, "max": 100}
            entity.add(Value(keys | LOCKED), name)
            entity.note("a light's brightness and colour are the device's own 0 to 100")


def cover(entity: Entity) -> None:
    entry = entity.entry
    table = entry.choice("input_type", {"holding": "holding", "coil": "coil"}, "holding")
    states = {name: entry.integer(f"state_{name}", it) for name, it in _COVER_STATES.items()}
    status_table = entry.choice("status_register_type", REGISTER_TABLES, "holding")
    status_address = entry.integer("status_register", 0)
    if table == "coil" and not status_address:
        states = {"closed": 0, "open": 1}
    labels = {number: name for name, number in states.items()}
    command = {"table": table, "address": entity.address}
    ends = {states[it]: it for it in ("closed", "open")}
    if status_address:
        ends = {int(bool(n)): it for n, it in ends.items()} if table == "coil" else ends
        state = {"table": status_table, "address": status_address, "enum": labels}
        _add_control(entity, command | {"enum": ends}, state)
    else:
        # While it moves, it reads back as opening or closing.
        limits = {"write": {"allowed": [*ends]}, "verify": False} if table == "holding" else {}
        entity.add(Value(command | {"enum": labels} | limits | LOCKED))


def climate(entity: Entity) -> None:
    entry = entity.entry
    unit = "°F" if entry.text("temperature_unit", "C") == "F" else "°C"

    def temperature(table: str, address: int, prefix: str, *, writable: bool = False) -> Value:
        keys = register_keys(entry, address)[0]
        value = scaled(entry, Value.of({"table": table} | keys), prefix)
        return rounded(entity, value, keys, writable=writable).having(unit=unit)

    table = entry.choice("input_type", REGISTER_TABLES, "holding")
    entity.add(temperature(table, entity.address, "current_temp_"), "current_temperature")
    addresses = entry.integers("target_temp_register")
    if len(addresses) not in (1, len(_MODES)):
        raise Unfit(f"target_temp_register must be one address or {len(_MODES)}")
    limits: dict[str, Fraction] = {
        "min": entry.number("min_temp", 5),
        "max": entry.number("max_temp", 35),
    }
    for address in dict.fromkeys(addresses):
        mode = f"_{_MODES[addresses.index(address)]}" if len(set(addresses)) > 1 else ""
        target = temperature("holding", address, "target_temp_", writable=True)
        entity.add(target.having(**limits, **LOCKED), f"target_temperature{mode}")
    if any([entry.flag("target_temp_write_registers"), entry.flag("write_registers")]):
        _use_multiple_write(entity, "holding")

    on, off = entry.integer("hvac_on_value", 1), entry.integer("hvac_off_value", 0)
    if "hvac_onoff_register" in entry:
        keys = _two_states("holding", entry.integer("hvac_onoff_register"), [on], [off])
        entity.add(Value(keys | LOCKED), "on")
    if "hvac_onoff_coil" in entry:
        entity.add(
            Value({"table": "coil", "address": entry.integer("hvac_onoff_coil")} | LOCKED), "on"
        )
    for name, prefix in _STATE_REGISTERS.items():
        if f"{name}_register" in entry:
            _add_states(entity, entry.child(f"{name}_register"), name, prefix)


def _add_states(entity: Entity, register: Entry, name: str, prefix: str) -> None:
    keys = {
        "table": register.choice("input_type", REGISTER_TABLES, "holding"),
        "address": register.integers("address")[0],
        "enum": _labels(register.child("values"), name, prefix) or None,
    }
    entity.add(Value(keys if name == "hvac_action" else keys | LOCKED), name)
    if register.flag("write_registers") or isinstance(register.take("address"), list):
        _use_multiple_write(entity, "holding")


def _labels(given: Entry, register: str, prefix: str) -> dict[int, str]:
    """A value that is listed twice gets the label that Home Assistant showed."""
    keys = list(given)
    if register == "hvac_mode":
        ranks = {prefix + it: rank for rank, it in enumerate(_MODE_RANKS)}
        keys.sort(key=lambda it: ranks.get(it, len(ranks)))
    elif register == "hvac_action":
        keys.sort()
    labels: dict[int, str] = {}
    for key in keys:
        label = key.removeprefix(prefix)
        for number in given.integers(key):
            if labels.setdefault(number, label) != label:
                given.at(key).warn(f"left out: {number} has the label {labels[number]} already")
    return labels


def _two_states(table: str, address: int, on: list[int], off: list[int]) -> Keys:
    keys: Keys = {"table": table, "address": address}
    if table in BIT_TABLES:
        on, off = ([int(bool(n)) for n in it] for it in (on, off))
    if (on, off) == ([1], [0]):
        return keys if table in BIT_TABLES else keys | {"type": "bool"}
    return keys | {"enum": dict.fromkeys(off, "off") | dict.fromkeys(on, "on")}


def _add_control(entity: Entity, command: Keys, state: Keys) -> None:
    """One tag if the state reads as what was written. Otherwise the state has a tag of its own."""
    target = {key: command[key] for key in ("table", "address")}
    if command.items() <= state.items() and ("enum" in command) == ("enum" in state):
        entity.add(Value(state | LOCKED))
    elif command.get("enum") == state.get("enum"):
        entity.add(Value(state | {"write": target} | LOCKED))
    else:
        entity.add(Value(state | {"verify_within": None}))
        entity.add(Value(command | LOCKED | {"access": "w"}), "command")


def _use_multiple_write(entity: Entity, table: str) -> None:
    key, function = ("coil_write_function", 15) if table == "coil" else ("write_function", 16)
    entity.device.keys[key] = function
    entity.note(f"function {function} is set for the whole device, not for each entity")
