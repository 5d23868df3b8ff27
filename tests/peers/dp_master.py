"""pyprofibus as the PLC. It reads the GSD itself, and then takes outputs and answers with inputs."""

import threading
import time
from types import SimpleNamespace

from pyprofibus.dp_master import DPM1, DpSlaveDesc
from pyprofibus.gsd.interp import GsdInterp
from pyprofibus.phy_serial import CpPhySerial
from talk import answer, questions


def main() -> None:
    asked = questions()
    settings = next(asked)
    gsd = GsdInterp.fromFile(settings["gsd"])
    for module in settings["modules"]:
        gsd.setConfiguredModule(module)
    # pyprofibus names the two sizes from the slave's point of view.
    station = DpSlaveDesc(
        SimpleNamespace(
            gsd=gsd,
            addr=settings["address"],
            name="busway",
            index=0,
            inputSize=settings["outputs"],
            outputSize=settings["inputs"],
            diagPeriod=0,
        )
    )
    station.setCfgDataElements(gsd.getCfgDataElements())
    station.setUserPrmData(bytearray(settings["parameters"]))
    station.setWatchdog(5000)
    phy = CpPhySerial(settings["port"])
    phy.setConfig(baudrate=19200)
    master = DPM1(phy=phy, masterAddr=2)
    master.addSlave(station)
    master.initialize()
    image = {"outputs": [0] * settings["outputs"], "inputs": None}

    def cycle() -> None:
        while True:
            station.setMasterOutData(bytearray(image["outputs"]))
            master.run()
            if (inputs := station.getMasterInData()) is not None:
                image["inputs"] = list(inputs)
            time.sleep(0.001)

    threading.Thread(target=cycle, daemon=True).start()
    answer({"default_parameters": list(gsd.getUserPrmData())})
    for outputs in asked:
        image["outputs"] = outputs
        answer(image["inputs"])


main()
