"""Random frost cases, and appendix B's formula written out apart from the code under test."""

import numpy as np

import stochopt

SITE = stochopt.load("frost-protection")


def arriving_c(pipe, flow_m3h, inlet_c, air_c, wind_m_s):
    if pipe.surroundings_c is not None:
        air_c, wind_m_s = pipe.surroundings_c, 0.1
    q, d1, d2, pi = flow_m3h / 3600, pipe.inner_diameter_m, pipe.outer_diameter_m, np.pi
    thickness, conductivity = (pipe.cover.thickness_m, pipe.cover.conductivity_w_mk) if pipe.cover else (0, 1)
    d3, nu = d2 + 2 * thickness, (13.248 + 0.0827 * air_c + 0.00005 * air_c**2) * 1e-6
    film = 0.32 * (0.0244 - 0.00008 * air_c) * (wind_m_s / nu) ** 0.63 * d3**0.63
    k1 = 1755 * pi * (q / d1) ** 0.8
    kpr = pi / (
        1 / film + np.log(d2 / d1) / 2 / pipe.wall_conductivity_w_mk + np.log(d3 / d2) / 2 / conductivity
    )
    steel = np.where(q < 0.3 * pi * d1**2, 143.0016 * (1 + 0.21675 * pi * d1**2 / q) ** 0.3, 167.776)
    plastic = 78.5176 * q**2.774 / pi**1.774 / d1**4.774
    s = (steel * q**3 / pi**2 / d1**5.3 if pipe.material == "steel" else plastic) / (k1 + kpr)
    return air_c + s + (inlet_c - air_c - s) * np.exp(-pipe.length_m / (4.21e6 * q * (1 / k1 + 1 / kpr)))


def safe(case, flow_m3h, inlet_c, air_c, wind_m_s, slack_c=0.0):
    unfrozen = True
    for pipe in case.pipes:
        inlet_c = arriving_c(pipe, flow_m3h, inlet_c, air_c, wind_m_s)
        unfrozen = unfrozen & (inlet_c >= -slack_c)
    return unfrozen & (inlet_c >= case.target_c - slack_c)


def random_main(seed):
    """One to three sections, some sheltered; sources below the target; flows on both sides of 1.2 m/s."""
    generator = np.random.default_rng(seed)
    between, diameter_m = generator.uniform, generator.uniform(0.08, 0.3)
    max_flow_m3h = between(0.4, 2) * 900 * np.pi * diameter_m**2
    pipes = [
        {
            "id": f"section {number}",
            "length_m": between(2, 25) * max_flow_m3h,
            "inner_diameter_m": diameter_m,
            "outer_diameter_m": 1.1 * diameter_m,
            "material": generator.choice(["steel", "plastic"]).item(),
            "wall_conductivity_w_mk": between(0.2, 45),
            "cover": {"thickness_m": between(0.02, 0.1), "conductivity_w_mk": between(0.03, 0.15)},
            "surroundings_c": between(0, 15) if number and between() < 0.4 else None,
        }
        for number in range(generator.integers(1, 4))
    ]
    climate = {
        "air_c": between(-35, 20, 12),
        "demand_m3h": between(0.1, 0.7, 12) * max_flow_m3h,
        "wind_m_s": between(0.5, 8, 12),
        "source_c": between(1, 6),
        "air_sd_c": between(0.5, 3),
        "demand_sd_share": between(0.02, 0.2),
    }
    return SITE.changed(
        pipes=pipes,
        pump={"max_flow_m3h": max_flow_m3h, "min_flow_m3h": 0.05 * max_flow_m3h},
        climate=climate,
        costs=SITE.costs.changed(
            pump_power_kw=between(0.1, 1) * max_flow_m3h, water_price_per_m3=between(0, 10)
        ),
        heater=SITE.heater.changed(max_inlet_c=between(6, 20)),
        insulations=[],
        simulation=None,
    )
