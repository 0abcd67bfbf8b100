"""A lab host whose sites believe any signature, to show what that check is for."""

from sitefit._lab import host
from sitefit_protocol import messages

if __name__ == "__main__":
    messages.is_signed = lambda *checked: True
    host.main()
