from .design import default_design as default_design
from .fitting import ensure_model as ensure_model
from .fitting import fit as fit
from .model import Model as Model
from .model import load_model as load_model
from .validation import validate as validate
