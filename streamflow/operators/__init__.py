from streamflow.operators.average import Average
from streamflow.operators.resample import Resample
from streamflow.operators.direct_filter import DirectFilter
from streamflow.operators.channels import Select, Rename, Map
