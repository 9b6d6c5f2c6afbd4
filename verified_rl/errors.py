"""The errors that bad input raises. Each message is one line: the cause, then the mend."""


class VerifiedRLError(Exception):
    """The base of every error that bad input raises."""


class SpecError(VerifiedRLError):
    """A spec that cannot be read, or that names what the system does not have."""


class UnsupportedError(VerifiedRLError):
    """A layer, wrapper, environment or line of code that the verifier does not understand."""


class MismatchError(VerifiedRLError):
    """The traced model and the real program disagree."""


class OutsideAssumptions(VerifiedRLError):
    """The real environment has come to a state that the model's assumptions rule out, and cannot go on."""
