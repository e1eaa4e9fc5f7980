"""Two signals, as instruments and databases export them. These also seed the fuzzer."""

import numpy as np

from tests.readers.helpers import stamps, table

N = 60
T = stamps(N, "2s")
A = (3 + np.sin(np.arange(N))).round(3)
B = (40 + 5 * np.cos(np.arange(N) / 2)).round(2)
STEPS = np.arange(N)
SECONDS = (-0.002 + 1e-4 * STEPS).round(6)
BLANK = [""] * N


def beside(*settings):
    return [*settings, *[",,"] * (N - len(settings))]


def scope(source, units):
    return beside(
        "Record Length,60,Points",
        "Sample Interval,1e-4,s",
        ",,",
        f"Source,{source},",
        f"Vertical Units,{units},",
        "Horizontal Units,s,",
        "Model Number,DSO 2000,",
    )


ROWS_OF_SETTINGS = """"Model","Recorder"
"BlockNumber","1"
"TraceName","Volt in ","Amp in  "
"BlockSize",60,60
"Date","2024/03/15","2024/03/15"
"Time","10:00:00.00","10:00:00.00"
"VUnit","V","A"
"HResolution",1.0E-04,1.0E-04
"HOffset",-2.0E-03,-2.0E-03
"HUnit","s","s\""""
PAIRS_OF_SETTINGS = """Name\tProject 7\t
Starttime of export\t133549704000000000\tFreitag, 15. März 2024\t11:00:00.000

Name\tAngle\tName\tTorque\t
SymbolComment\tof the spindle\tSymbolComment\t\t
SampleTime[ms]\t2\tSampleTime[ms]\t4\t
NetID\t10.0.0.1.1.1\tNetID\t10.0.0.1.1.1\t
Unit\t(None)\tUnit\tNm\t
BitMask\t0xffff\tBitMask\t0xffff\t
"""
NUMBERED_NAMES = """* Profiler data file
* <Sensor id='1'>
* System UTC = Mar 15 2024 10:00:00
# name 0 = t090C: Temperature [ITS-90, deg C]
# name 1 = cond0: Conductivity [mS/cm]
# span 0 = 2.0, 4.0
# interval = seconds: 2
# start_time = Mar 15 2024 10:00:00 [System UTC, header]
# bad_flag = -9.990e-29
# file_type = ascii
*END*"""
NUMBERED_CHANNELS = """#0\tDate-time:\t3/15/2024 9:23:57 AM
#3\tColumns:\t4
#7\tDate def.:\t0\t0
#9\tChannel 1:\tTemperature(°C)\tTemp(°C)\t2\t1
#10\tChannel 2:\tDepth(m)\tDepth(m)\t4\t2
#19\tLine color:\t1\t2\t3\t4
#30\tTrend Type Number:\t1"""

# Each with its channels' names and units, and their times, in seconds unless they are dates.
INSTRUMENTS = {
    "settings beside the data": (
        table("sep=,", scope("CH1", "V"), SECONDS, A, BLANK, scope("CH2", "A"), SECONDS, B),
        {"CH1": "V", "CH2": "A"},
        SECONDS,
    ),
    "settings above a header": (
        table(
            "Model,MDO\nHorizontal Units,s,\nSample Interval,1e-4,\nVertical Units,V,A\n"
            "Label,,\nTIME,CH1,CH2",
            *(SECONDS, A, B),
        ),
        {"CH1": "V", "CH2": "A"},
        SECONDS,
    ),
    "rows of settings, with times": (
        table(ROWS_OF_SETTINGS, SECONDS, A, B),
        {"Volt in": "V", "Amp in": "A"},
        SECONDS,
    ),
    "rows of settings, with no times": (
        table(ROWS_OF_SETTINGS, BLANK, A, B),
        {"Volt in": "V", "Amp in": "A"},
        SECONDS,
    ),
    "rows of settings, with a counter": (
        table(ROWS_OF_SETTINGS, STEPS, A, B),
        {"Volt in": "V", "Amp in": "A"},
        SECONDS,
    ),
    "start and increment beside the names": (
        table("X,CH1,CH3,Start,Increment,\nSequence,Volt,Volt,-2e-3,1e-4", STEPS, A, B, BLANK),
        {"CH1": "Volt", "CH3": "Volt"},
        SECONDS,
    ),
    "start and increment before a further column": (
        table("X,a,b,Start,Increment,note\nSequence,V,V,-2e-3,1e-4,", STEPS, A, B, [",,ok"] * N),
        {"a": "V", "b": "V"},
        SECONDS,
    ),
    "start and increment in the first row": (
        table("Increment,Start,a,b", ["1e-4,-2e-3", *[","] * (N - 1)], A, B),
        {"a": "", "b": ""},
        SECONDS,
    ),
    "each key on a line of its own": (
        table(f"Channel names:\nLift,Load\nStart times:\n{T[0]},{T[0]}\ndt:\n2\ndata:", A, B),
        {"Lift": "", "Load": ""},
        T,
    ),
    "assignments below the units": (
        table("Time,Lift,Load\ns,mm,kN\n\ndt =0.1 ms,dt =0.1 ms,dt =0.1 ms\n", SECONDS, A, B),
        {"Lift": "mm", "Load": "kN"},
        SECONDS,
    ),
    "times with units and no name": (
        table("in s,C1 in V,C2 in A", SECONDS, A, B),
        {"C1": "V", "C2": "A"},
        SECONDS,
    ),
    "settings above each pair": (
        table(
            "Vertical Units,V,,Vertical Units,A\nSample Interval,1e-4,,Sample Interval,1e-4\n"
            "TIME,CH1,,TIME,CH2",
            *(SECONDS, A, BLANK, SECONDS, B),
        ),
        {"CH1": "V", "CH2": "A"},
        SECONDS,
    ),
    "start and increment among the names": (
        table("CH1(V),CH2(V),t0 = -0.002s, tInc = 1e-04,", A, B, BLANK, BLANK),
        {"CH1": "V", "CH2": "V"},
        SECONDS,
    ),
    "the channel within each setting": (
        table(
            "Record Length,Analog:60\nSample Interval,CH1:1e-4,CH2:1e-4\n"
            "Vertical Units,CH1:V,CH2:A\nSource,CH1,CH2\nSecond,Value,Value",
            *(SECONDS, A, B),
        ),
        {"CH1": "V", "CH2": "A"},
        SECONDS,
    ),
    "numbered channels": (
        table("x-axis,1,2\nsecond,Volt,Volt", SECONDS, A, B),
        {"1": "Volt", "2": "Volt"},
        SECONDS,
    ),
    "a rate in a comment": (
        table("# Sampling rate: 0.5 kHz\nx [g],y [g]", A, B),
        {"x": "g", "y": "g"},
        STEPS / 500,
    ),
    "a rate and no names": (
        table("Sample Rate,250", A, B),
        {"column_1": "", "column_2": ""},
        STEPS / 250,
    ),
    "an interval, a start and a counter": (
        table(
            "Start time;15.03.2024;10:00:00\nInterval [ms];2000\n\nNo.;p;q",
            *(STEPS + 1, A, B),
            delimiter=";",
        ),
        {"p": "", "q": ""},
        T,
    ),
    "names by number": (
        table(NUMBERED_NAMES, A, B, delimiter="    "),
        {"t090C": "ITS-90, deg C", "cond0": "mS/cm"},
        T,
    ),
    "channels by number": (
        table(NUMBERED_CHANNELS, STEPS + 1, T.strftime("%d.%m.%y %X"), A, B, delimiter="\t"),
        {"Temperature": "°C", "Depth": "m"},
        T,
    ),
    "a key before each value": (
        table(PAIRS_OF_SETTINGS.replace("]\t4", "]\t2"), 2 * STEPS, A, 2 * STEPS, B, delimiter="\t")
        + "\nEOF\n",
        {"Angle": "", "Torque": "Nm"},
        STEPS / 500,
    ),
    "names over pairs": (
        table("Lift [mm],,Load [kN],", T, A, T, B),
        {"Lift": "mm", "Load": "kN"},
        T,
    ),
    "pairs titled after their channels": (
        table("Lift time [s],Lift,Load time [s],Load", SECONDS, A, SECONDS, B),
        {"Lift": "", "Load": ""},
        SECONDS,
    ),
    "names over pairs of units": (
        table("Lift,,Load,\ns,mm,s,kN", SECONDS, A, SECONDS, B),
        {"Lift": "mm", "Load": "kN"},
        SECONDS,
    ),
    "pairs with a gap between": (
        table("Lift,,,Load,", T, A, BLANK, T, B),
        {"Lift": "", "Load": ""},
        T,
    ),
    "a block for each channel": (
        table("Rig 3\n\nChannel: Lift\nUnit: mm\nTime [s],Value", SECONDS, A)
        + table("\nChannel: Load\nUnit: kN\nGain,2\nTime [s],Value", SECONDS, B),
        {"Lift": "mm", "Load": "kN"},
        SECONDS,
    ),
}


def trace(*variables):
    blocks = (
        table(f"{i}.Variable; {name}\n{i}.Class; 14\n{i}.Data; ", BLANK, STEPS, v, delimiter="; ")
        for i, (name, v) in enumerate(variables)
    )
    return "[key]; [value]\nVersion; 0x03050000\nName; Trace\nFlags; 16\n" + "".join(blocks)


def annotated(*tables):
    """Each table is a field, its tags and its values."""
    text = ""
    for number, (name, tags, values) in enumerate(tables):
        head = ",".join([",result,table,_start,_stop,_time,_value,_field,_measurement", *tags])
        times = T.strftime("%Y-%m-%dT%XZ")
        rows = [f",,{number},{times[0]},{times[-1]}"] * N, times, values
        labels = [",".join([name, "plant", *tags.values()])] * N
        text += table(f"#datatype,string,long\n#default,_result,\n{head}", *rows, labels) + "\n"
    return text.replace("\n", "\r\n")


LINE_PROTOCOL = "# DML\n" + "".join(
    f'air,hall=B\\ 2,fan=f1 flow={a},note="on, x=1 \\"y\\"",count={i}i,ok={"tf"[i % 2]} {t}\n'
    f"air,hall=B\\ 2,fan=f2 flow={b} {t}\n"
    for i, (t, a, b) in enumerate(zip(T.asi8 // 10**6, A, B, strict=True))
)
JSON_LINES = "".join(
    f'{{"ts": {t}, "motor": {{"amps": {a}, "mode": "auto"}}, "flow": {b}}}\n'
    for t, a, b in zip(T.asi8, A, B, strict=True)
)


def comtrade_configuration(kind, rates="1\n0.5,60", ending=""):
    return (
        "Bay 4,Relay,2013\n3,2A,1D\n1,IA,A,,A,0.001,0,0,-32767,32767,1,1,P\n"
        f"2,UA,A,,kV,0.01,1,0,-32767,32767,1,1,P\n1,Trip,,,0\n50\n{rates}\n"
        f"15/03/2024,10:00:00.000000\n15/03/2024,10:00:01.000000\n{kind}\n1000\n{ending}"
    )


RAW = np.rint([A * 1000, (B - 1) * 100]).astype(int)
COMTRADE_ROWS = table("", STEPS + 1, 2000 * STEPS, *RAW, STEPS // 30)
COMTRADE_FILE = (
    f"--- file type: CFG ---\n{comtrade_configuration('ASCII')}--- file type: INF ---\n"
    f"--- file type: DAT ASCII ---\n{COMTRADE_ROWS}"
)


def las(index, times, wrap="NO"):
    head = (
        f"# A log\n~Version information\nVERS. 2.0 : CWLS\nWRAP. {wrap} :\n~Well\n"
        f"NULL. -999.25 :\n~Curve\n#MNEM.UNIT\n{index}\nRop .m/h : rate\nWOB .kN : weight\n"
        "~Other\nsee report 12\n~A  index  Rop  WOB"
    )
    return table(head, times, [-999.25, *A[1:]], B, delimiter="\n " if wrap == "YES" else "  ")
