"""Events of real machines, against the knots of their command. Tolerances are model-labelled."""

import re

import numpy as np
import pandas as pd
from scipy.io import loadmat

import cnflow


def generator(folder):
    files = {name: folder / f"motor_generator/{name}_cc.csv" for name in "xy"}
    return pd.DataFrame({n: np.loadtxt(f, max_rows=41000)[4000:] for n, f in files.items()}), 200


def oven(folder):
    return pd.read_csv(folder / "resistor_oven/oven-controller.csv", header=None)[:9000], 20


def heater(folder):
    return pd.read_csv(folder / "heater_steps/TCLab_data.csv")[["Q", "T"]], 15


def servo(folder):
    run = loadmat(folder / "servo_emps/DATA_EMPS.mat", squeeze_me=True)
    run["speed"] = np.gradient(run["qm"], run["t"])
    return pd.DataFrame({name: run[name][200:12700] for name in ("qg", "qm", "vir", "speed")}), 18


def furnace(folder):
    lines = (folder / "tga_furnace/PVC.txt").read_text("latin-1").splitlines()
    return pd.DataFrame([s.split()[3:5] for s in lines if re.match(r"\t\d+\.\d+\t", s)]), 45


def chamber(folder):
    table = pd.read_csv(folder / "thermal_chamber/tcsweep_1vdc_test2.dsv", sep=";")
    return table[["sv_temp", "box_temp", "dut_temp", "tec_curr"]][100:], 30


def pulsed_battery(folder):
    table = pd.read_csv(folder / "battery_hppc/cell-low-current-hppc-25c-2.csv")
    return table[["Current(A)", "Voltage(V)", "Capacity(Ah)"]][900:11700], 3


def cycled_battery(folder):
    table = pd.read_csv(folder / "battery_cycler/neware_uio.csv")
    return table[["Current(A)", "Voltage(V)", "Capacity(Ah)"]], 3


MACHINES = [generator, oven, heater, servo, furnace, chamber, pulsed_battery, cycled_battery]


def test_each_command_is_one_event(data_dir):
    """The first column is the command, and the tolerance is in samples."""
    scores = []
    for machine in MACHINES:
        frame, tolerance = machine(data_dir)
        knots = cnflow.detect(frame.to_numpy(float), time=np.arange(len(frame)))
        true, found = knots["time"].values[knots["channel_index"] == 0], knots.cn.events()["time"]
        hits = (abs(true[:, None] - found.values).min(axis=1) <= tolerance).sum()
        scores.append(2 * hits / (true.size + found.size))
        print(f"{machine.__name__}: {true.size} true, {found.size} found, F1 {scores[-1]:.2f}")
    assert np.mean(scores) >= 0.9 and min(scores) >= 0.8
