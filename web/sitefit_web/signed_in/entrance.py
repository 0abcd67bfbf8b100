"""What a server asks of those who come in, beyond a password, and who is halfway through."""

from collections.abc import Mapping
from typing import Protocol

from sitefit_web.signed_in.accounts import User
from sitefit_web.signed_in.provider_users import Identity, ProviderUsers
from sitefit_web.signed_in.second_factors import SecondFactors
from sitefit_web.signed_in.store import Store
from sitefit_web.signed_in.waiting import Waiting

PROVIDER_PATH = "/sign-in/provider"
CALLBACK_PATH = "/sign-in/callback"  # IT registers it with the provider, so it cannot change
ENROLMENT_PATH = "/account/second-factor"


class SignInAttempt(Protocol):
    """One browser's way to the provider and back."""

    @property
    def url(self) -> str: ...

    @property
    def state(self) -> str: ...

    def finish(self, answer: Mapping[str, str]) -> Identity: ...


class Provider(Protocol):
    label: str

    def begin(self, address: str) -> SignInAttempt: ...


class Entrance:
    def __init__(
        self,
        state: Store,
        *,
        title: str,
        url: str,
        provider: Provider | None,
        requires_second_factor: bool,
    ) -> None:
        self.title = title  # in authenticator apps
        self.provider = provider
        # In full, so that the cookie is set under the name to which the provider sends people back.
        self.provider_link = url + PROVIDER_PATH
        self.requires_second_factor = requires_second_factor
        self.second_factors = SecondFactors(state)
        self.provider_users = ProviderUsers(state)
        self.sign_in_attempts: Waiting[tuple[SignInAttempt, str]] = Waiting(
            minutes=15
        )  # each with the next page
        self.owing_a_code: Waiting[tuple[str, str]] = Waiting(minutes=5)  # name, password's proof
        self.new_keys: Waiting[str] = Waiting(minutes=30)

    def must_enrol(self, user: User) -> bool:
        return self.requires_second_factor and not (user.issuer or user.has_second_factor)
