"""Where problems pickled by release 0.1 look for this class."""

from torchdr.core.component import ComponentList as ComponentList
