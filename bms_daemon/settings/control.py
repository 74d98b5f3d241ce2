"""The tables for charging, discharging, precharge, balancing and the backup."""

from pydantic import Field

from bms_daemon.settings.section import NonNegative, Positive, Section


class Backup(Section):
    below_v: Positive = Field(
        default=2.4, description="Per capacitor cell: below this the backup takes the load."
    )
    return_v: Positive = Field(default=3.0, description="Above this the capacitor takes it back.")
    dwell_s: Positive = Field(default=30.0, description="The least time between changeovers.")
    join_v: NonNegative = Field(
        default=0.5, le=2, description="The stores may overlap only if they differ by less."
    )
    cells: int = Field(default=24, ge=1, le=500, description="The backup's lead-acid cells.")
    charge_a: Positive = Field(default=2.0, description="The backup's charge limit.")
    discharge_a: Positive = Field(default=20.0, description="The backup's discharge limit.")


class Precharge(Section):
    min_s: Positive = Field(default=2.0, description="Least time through the resistor.")
    timeout_s: float = Field(default=10.0, le=120, description="Give up after this long.")
    done_fraction: float = Field(
        default=0.9,
        ge=0.5,
        lt=1,
        description="Done when the load's side has this share of the voltage.",
    )
    settled_gap_v: NonNegative = Field(
        default=12.0,
        le=60,
        description="Also done if a standing load holds it steady within this of the pack.",
    )
    done_current_a: Positive = Field(
        default=0.25, description="On a board that cannot measure that: done below this current."
    )


class Charge(Section):
    max_current_a: Positive = Field(description="The highest charge limit.")
    absorption_v: Positive = Field(description="Per cell: the voltage to charge to.")
    float_v: Positive = Field(description="Per cell: the voltage to hold once full.")
    rebulk_v: Positive = Field(description="Per cell: below this, charging starts anew.")
    top_cell_v: Positive = Field(description="The limits keep the highest cell under this.")
    tail_current_a: Positive = Field(description="Full needs the current to have fallen to this.")
    tail_s: Positive = Field(description="How long voltage and tail current must hold.")
    absorption_s: Positive = Field(description="The longest stay in absorption.")
    compensation_v_per_c: float = Field(
        ge=-0.01, le=0, description="Per cell: added to the voltages for each degree above 25 °C."
    )
    derate_span_c: Positive = Field(
        default=10.0,
        description="The limit falls to 0 over this span before each temperature trip.",
    )
    recovery_s: Positive = Field(description="Time for the limit to rise from 0 to full.")
    max_soc: float = Field(default=1.0, ge=0.2, le=1, description="Charging stops at this SOC.")
    full_every_days: float = Field(
        default=14.0, ge=0, le=366, description="Under a ceiling, the days between full charges."
    )


class Discharge(Section):
    max_current_a: Positive = Field(description="The highest discharge limit.")
    bottom_cell_v: Positive = Field(description="The limit keeps the lowest cell above this.")
    derate_span_c: Positive = Field(
        default=10.0,
        description="The limit falls to 0 over this span before each temperature trip.",
    )
    recovery_s: Positive = Field(description="Time for the limit to rise from 0 to full.")
    min_soc: float = Field(default=0.0, ge=0, le=0.9, description="Discharging stops at this SOC.")


class Balancing(Section):
    enabled: bool = Field(description="Bleed high cells, on a board that can.")
    from_v: Positive = Field(description="Only cells above this are bled.")
    delta_v: Positive = Field(
        default=0.015, description="And only those this far above the lowest cell."
    )
    max_cells: int = Field(ge=1, description="The most cells bled at once, to limit heat.")
    min_c: float = Field(default=0.0, description="No balancing below this temperature.")
    max_c: float = Field(default=45.0, description="No balancing above this temperature.")
    on_s: Positive = Field(default=30.0, description="Time spent bleeding between pauses.")
    pause_s: Positive = Field(default=3.0, description="Time for the readings to settle.")
    resistor_ohm: Positive = Field(description="The bleed resistor, for the charge count.")
