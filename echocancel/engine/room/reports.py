"""All that the stages after the filters may know of those before them, as one record of plain numbers."""

from typing import NamedTuple

from echocancel.engine.room.alignment.slip import SlipReport
from echocancel.engine.room.delay.estimator import SearchReport
from echocancel.engine.room.echo_path.transparent_mode import PathReport
from echocancel.engine.room.far_end import FarActivity
from echocancel.engine.room.subtractor.results import PathFit


class Reports(NamedTuple):
    far: FarActivity
    path: PathReport
    fit: PathFit
    searches: SearchReport
    slips: SlipReport
