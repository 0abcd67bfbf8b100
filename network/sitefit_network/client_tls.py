"""The one way in which a client checks a server's certificate against certificate authorities.

It imports only the standard library, so that the process which reads a source can use it.
"""

import ssl


def verifying_context(only_authorities_in: str | None = None) -> ssl.SSLContext:
    """Check the chain, the dates and the host name, under any version of Python.

    It trusts the authorities in the given PEM file, or else the system's. It raises OSError if
    that file cannot be read.

    From version 3.13, Python also demands that each certificate follows RFC 5280 to the letter.
    Many hospitals' own authorities do not: for example, they do not mark basicConstraints as
    critical. Nor do the certificates that database servers and inspecting proxies make for
    themselves. A steward cannot have those reissued, so that one demand is turned off.
    """
    context = ssl.create_default_context(cafile=only_authorities_in or None)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
