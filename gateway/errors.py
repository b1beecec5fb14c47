"""Why a management request was turned down, in the form that the API and the console show."""


class Refusal(Exception):
    def __init__(self, status: int, error_id: str, message: str, fix: str, *, retryable: bool = False) -> None:
        super().__init__(message)
        self.status, self.id, self.message, self.fix, self.retryable = status, error_id, message, fix, retryable


def invalid(message: str, fix: str) -> Refusal:
    return Refusal(400, "INVALID_INPUT", message, fix)


def not_found(thing: str) -> Refusal:
    fix = "Check the id. What has settled is removed after the retention period."
    return Refusal(404, "NOT_FOUND", f"There is no such {thing}.", fix)


def store_unavailable() -> Refusal:
    fix = "Try again. If it lasts, run `custody-gateway doctor`."
    return Refusal(503, "STORE_UNAVAILABLE", "The store is unavailable.", fix, retryable=True)
