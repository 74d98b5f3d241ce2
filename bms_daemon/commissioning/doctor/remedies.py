"""What to do about a fault, or about one of the daemon's warnings."""

_VOLTAGE = "Check pack.chemistry, pack.cells and the reading against a meter."
_SENSOR = "Refit the temperature sensor. On a BMS, name those that are fitted in board.probes."
_SWITCH = "Isolate the battery. Check the switch, its auxiliary contact and [relays]."
_BOARD = "Remove the cause that the board gives. On a BMS, check its switches in the maker's app."
_FAULTS = {
    "stale_data": "Check the cable and the board's supply.",
    "open_wire": "Check that cell's sense wires and their plug.",
    "voltage_sensor": f"{_VOLTAGE} Check the sense wires, and the gains in [sensors].",
    "no_voltage": "Mend the failed voltage reading, and measure that cell with a meter.",
    "voltage_mismatch": "Check pack.cells, and the gains in [sensors] against a meter.",
    "current_sensor": "Check the current sensor's wires, and [sensors.current].",
    "unmeasured_current": "Check the current sensor, and that nothing is wired around it.",
    "thermistor": _SENSOR,
    "no_temperature": _SENSOR,
    "temperature_sensor_detached": _SENSOR,
    "overvoltage": f"{_VOLTAGE} If they are right, lower the charger's voltage.",
    "undervoltage": f"{_VOLTAGE} If they are right, charge the pack.",
    "overcurrent": "Lower the equipment's own current setting, and check the sensor's gain.",
    "short_circuit": "Isolate the battery, and find the short before you reconnect it.",
    "temperature": "Check the reading against a thermometer, and warm or cool the pack.",
    "cell_spread": "Measure that cell with a meter, and check its joints.",
    "relay": _SWITCH,
    "precharge": "Check the precharge resistor, and switch the load off until it is connected.",
    "limit_ignored": "Switch the charger off, and set it to obey the BMS.",
    "board_": _BOARD,
}
"""By the first of these that a fault's name contains."""
CAN_WIRING = (
    "Check the RJ45 pins, which differ between makers, 120 Ω at each end of the bus, and that the"
    " inverter's battery type is lithium with a BMS on CAN."
)
BROKER = "Check mqtt.host, mqtt.port, the user name and password file, and that the broker runs."
ONE_BATTERY = "Unplug the BMS's own CAN port: the inverter must hear one battery only."
_WARNINGS = {
    "no heartbeat": ("inverter", f"{CAN_WIRING} If it sends none, set inverter.heartbeat_s = 0."),
    "CAN bus": ("inverter", f"Check inverter.port. {CAN_WIRING}"),
    "another battery": ("inverter", ONE_BATTERY),
    "MQTT": ("broker", BROKER),
    "sign": ("current", "Change sensors.current.reverse, and restart the daemon."),
    "shunt": ("current", "Check the shunt's cable, its direction and shunt.port."),
    "not driven": ("board", "Correct pack.cells or board.id, or the sketch's settings."),
    "reload": ("config", "`bmsd check` names any mistake. If there is none, restart the daemon."),
    "state": ("disk", "Check the disk's space and the folder's owner."),
    "history": ("disk", "Check the disk's space and the folder's owner."),
}


def for_fault(name: str, latched: bool) -> str:
    found = (remedy for part, remedy in _FAULTS.items() if part in name)
    remedy = next(found, "docs/control.md explains this fault.")
    return remedy + " Then run `bmsd reset`." * latched


def for_warning(text: str) -> tuple[str, str]:
    """Its subject, and the remedy."""
    found = (advice for part, advice in _WARNINGS.items() if part in text)
    return next(found, ("daemon", "The log says more: `sudo journalctl -u bmsd`."))
