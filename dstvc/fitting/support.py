"""Whether a response suits its family, and which families it would suit."""

from dstvc.data.schema import Schema
from dstvc.errors import InputError, warn
from dstvc.families import FAMILIES, Family
from dstvc.passes.survey import Survey


def check_support(survey: Survey, schema: Schema) -> None:
    family, y, examples = FAMILIES[schema.family], schema.y, survey.responses.examples
    for trait in family.refuses:
        if trait.words in examples:
            found = f"{y!r} {trait.words} in places, such as {examples[trait.words]:g}"
            advice = " ".join(filter(None, [family.remedy, _suited(examples)]))
            raise InputError(f"{found}, which family={family.name!r} does not allow. {advice}")
    low, high = survey.extremes[y].values[[0, -1]]
    if low == high and low in family.unreached:
        raise InputError(
            f"{y!r} is all {family.unreached[low]} over the observed cells, so no finite "
            "coefficient fits it. Check the response, or widen the panel."
        )
    for trait in family.doubts:
        if trait.words in examples:
            warn(
                f"{y!r} {trait.words} in places, such as {examples[trait.words]:g}, so "
                f"family={family.name!r} overstates its noise, and intervals are too wide. "
                f"{family.remedy} {_suited(examples)}"
            )


def _suited(examples: dict[str, float]) -> str:
    """Return a sentence that names the narrowest families that allow such values."""

    def allows(family: Family) -> bool:
        return not any(trait.words in examples for trait in (*family.refuses, *family.doubts))

    allowed = list(filter(allows, FAMILIES.values()))
    named = [family for family in allowed if family.refuses] or allowed
    return f"These values suit {'; or '.join(f'family={f.name!r}, for {f.suits}' for f in named)}."
