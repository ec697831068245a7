# The public names. `__init__.py` reads this file too.

from . import edit as edit
from .api import compress as compress
from .api import factor as factor
from .api import match_blocks as match_blocks
from .batches.run import BatchResult as BatchResult
from .batches.run import batch as batch
from .compressed import Compressed as Compressed
from .errors import DeviceError as DeviceError
from .errors import EpitomeError as EpitomeError
from .errors import InputError as InputError
from .errors import OptionError as OptionError
from .errors import OutputError as OutputError
from .errors import TargetError as TargetError
from .factored import Factoring as Factoring
from .learned import LearnedEpitome as LearnedEpitome
from .learned import learn_epitome as learn_epitome
from .loading import load as load
from .models.convert import FactoredModel as FactoredModel
from .models.convert import factor_model as factor_model
from .resident.collection import Collection as Collection
