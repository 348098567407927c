"""What holds on every network: the plans verify, keep to what is known, and reach foresight where nothing is unknown."""

import pytest
from simulation_cases import folder_of, plan_rows
from support.cases import known_cases
from support.random_extensions import random_extended

import clscn_decomp as clscn

GENERAL = [case for case in known_cases("general") if case.policy == "adaptive" and case.lower is not None]
