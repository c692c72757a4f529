"""The files that the packages share."""

from dataclasses import dataclass

from licences import third_party_licences
from manual import manual_page
from product import File, Files, Product, source


@dataclass(frozen=True)
class Contents:
    manual: File
    completions: Files
    licences: Files


def gather(product: Product) -> Contents:
    return Contents(
        manual=File(manual_page(product).encode()),
        completions={shell: File(product.output("completions", shell).encode()) for shell in ("bash", "fish", "zsh")},
        licences={
            "LICENSE-APACHE": source("LICENSE-APACHE"),
            "LICENSE-MIT": source("LICENSE-MIT"),
            "THIRD-PARTY-LICENSES": File(third_party_licences().encode()),
        },
    )
