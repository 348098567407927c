"""Make the tutorial's workbook and sales history. The figures are invented: sales are a trend, a season and noise.

./in-venv python runs/tutorial/make_files.py runs/tutorial
"""

import io
import math
import random
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

TABLES = {
    "sites": """site,kind,technology,status,fixed_cost,running_cost,closing_cost,capacity,earliest,lat,lon
Zaragoza,plant,manual,existing,,200000,50000,29000,,41.65,-0.89
Zaragoza,plant,automated,,1800000,220000,50000,22000,2027-Q1,41.65,-0.89
Setúbal,plant,manual,,500000,60000,,12000,,38.52,-8.89
Toledo,dc,,existing,,35000,40000,5000,,39.86,-4.02
Tarragona,dc,,existing,,40000,30000,3500,,41.12,1.25
Córdoba,dc,,,90000,15000,,3000,,37.89,-4.78
Coimbra,dc,,,70000,12000,,2000,,40.21,-8.43
Madrid,market,,,,,,,,40.42,-3.70
Barcelona,market,,,,,,,,41.39,2.17
Valencia,market,,,,,,,,39.47,-0.38
Seville,market,,,,,,,,37.39,-5.98
Lisbon,market,,,,,,,,38.72,-9.14
Soria,collection,,existing,,5000,,400,,41.76,-2.47
Badajoz,collection,,,15000,3000,,300,,38.88,-6.97
Valladolid,recycling,,existing,,11000,,1500,,41.65,-4.72
Albacete,recycling,,,40000,6000,,1000,,38.99,-1.86
Salamanca,disposal,,existing,,2000,,,,40.97,-5.66""",
    "periods": "period,invest\n2026-Q1,\n2026-Q2,\n2026-Q3,\n2026-Q4,\n2027-Q1,yes\n2027-Q2,\n2027-Q3,\n2027-Q4,",
    "products": "product,volume,weight,shortage_cost\nRoom unit,0.25,0.04,600\nHeat pump,0.9,0.12,1500",
    "components": """component,recyclable_fraction,recycle_hours,volume,weight
compressor,0.6,0.4,0.03,0.015
coil,0.8,0.2,0.05,0.008""",
    "bom": """product,component,quantity
Room unit,compressor,1
Room unit,coil,2
Heat pump,compressor,2
Heat pump,coil,6""",
    "production": """product,technology,hours
Room unit,manual,1.5
Heat pump,manual,4
Room unit,automated,0.8
Heat pump,automated,2""",
    "returns": "age,fraction\n0,0.04\n1,0.06",
    "costs": """activity,item,technology,unit_cost
purchase,compressor,,90
purchase,coil,,25
produce,Room unit,manual,70
produce,Heat pump,manual,180
produce,Room unit,automated,40
produce,Heat pump,automated,100
hold_component,,,3
hold_product,Room unit,,9
hold_product,Heat pump,,25
collect,,,12
recycle,,,8
dispose,,,4""",
    "modes": "mode,cost_per_ton_km\ntruck,0.4",
    "cases": """case,table,where,column,value,factor
dear freight,modes,mode=truck,cost_per_ton_km,,2
overrun,sites,site=Zaragoza; technology=automated,fixed_cost,2100000,""",
}

# Units of the smaller model in an average month of the first year.
CITIES = {"Madrid": 520, "Barcelona": 430, "Valencia": 260, "Seville": 330, "Lisbon": 370}
MODELS = {"Room unit": (1.0, 0.04), "Heat pump": (0.3, 0.12)}  # size, and growth in a year
SUMMER_PEAK = {"Room unit": 0.45, "Heat pump": -0.15}
YEARS = range(2020, 2026)


def sales() -> Iterator[str]:
    draws = random.Random(1)  # only random() keeps its stream from one Python release to the next

    def noise(spread: float) -> float:
        return spread * (sum(draws.random() for _ in range(12)) - 6)

    yield "Month,City,Model,Units\n"
    for age, year in enumerate(YEARS):
        for month in range(1, 13):
            weather = noise(0.12)  # shared by all cities
            for city, size in CITIES.items():
                for model, (share, growth) in MODELS.items():
                    season = SUMMER_PEAK[model] * math.cos((month - 6.5) * math.pi / 6)
                    level = growth * (age + month / 12) + season + weather + noise(0.08)
                    yield f"{year}-{month:02},{city},{model},{round(size * share * math.exp(level))}\n"


def main(folder: Path) -> None:
    (folder / "network").mkdir(parents=True, exist_ok=True)
    (folder / "sales.csv").write_text("".join(sales()), encoding="utf-8")
    with pd.ExcelWriter(folder / "network" / "tables.xlsx", engine="xlsxwriter") as book:
        for name, text in TABLES.items():
            pd.read_csv(io.StringIO(text)).to_excel(book, sheet_name=name, index=False)
            book.sheets[name].autofit()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
