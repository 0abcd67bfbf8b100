"""Says which rows each table and figure rests on, and which are interim.

A **data cut** is one snapshot from each site. The results of one run share theirs, but results that
were gathered from several runs may not. The cuts are then numbered, oldest first, and everything
that shows a number says which cut it is from.
"""

from collections.abc import Iterator, Mapping, Sequence

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import Paragraph, ReportPart

_MOST_NAMED_SITES = 6  # under a table. The methods give every site's date
_INTERIM_COUNTS = (
    "Counts are rounded to multiples of 5, except for each analysis's total and its missing "
    "values, so they may not add up."
)


class DataCuts:
    def __init__(self, analyses: Mapping[str, Analysis], times: Mapping[str, float]) -> None:
        """`times` say when each analysis finished."""
        self._analyses = analyses
        in_order = sorted(analyses.values(), key=lambda each: times[each.name])
        self._cuts = {each.snapshots.digest: each.snapshots for each in in_order}
        self.are_mixed = len(self._cuts) > 1

    def number_of(self, analysis: Analysis) -> int:
        return list(self._cuts).index(analysis.snapshots.digest) + 1

    def tag(self, name: str, form: str) -> str:
        """A few words such as "interim, data cut 2", set in `form`. Empty if none are needed."""
        analysis = self._analyses[name]
        which = f"data cut {self.number_of(analysis)}"
        words = ", ".join(["interim"] * analysis.is_interim + [which] * self.are_mixed)
        return words and form.format(words)

    def notices(self) -> Iterator[str]:
        if self.are_mixed:
            yield (
                f"These results do not all rest on the same rows. They are from {len(self._cuts)} "
                "data cuts, and each table and figure says which. For one set of numbers, run all "
                "the analyses together."
            )
        interim = [each.is_interim for each in self._analyses.values()]
        if any(interim):
            which = "These are" if all(interim) else "Those that are so marked are"
            yield f"{which} interim results, which are rounded more coarsely than final ones."

    def methods(self) -> list[Paragraph]:
        """There is none for a single cut that has no dates."""
        if self.are_mixed:
            sentences = [
                "The analyses were not all run on the same snapshots of the sites' records, so "
                "their patients may differ."
            ]
            for number, cut in enumerate(self._cuts.values(), 1):
                own = [e.title for e in self._analyses.values() if self.number_of(e) == number]
                dates = f", with snapshots of {cut.each_date}," * bool(cut.dates)
                sentences.append(f"Data cut {number}{dates} was used for: {'; '.join(own)}.")
        else:
            sentences = [
                f"The results rest on snapshots of the sites' records of {cut.each_date}."
                for cut in self._cuts.values()
                if cut.dates
            ]
        stages = {each.snapshots.stage for each in self._analyses.values()}
        sentences += ["They are those of the plan's final run."] * (stages == {"final"})
        return [Paragraph("Data", " ".join(sentences))] * bool(sentences)

    def mark(self, part: ReportPart) -> None:
        """Puts a note first under each of its tables and figures."""
        if note := self.note(part.analyses):
            for exhibit in part.exhibits:
                exhibit.notes = [note, *exhibit.notes]

    def note(self, names: Sequence[str]) -> str:
        analyses = [self._analyses[name] for name in dict.fromkeys(names)]
        has_interim = any(each.is_interim for each in analyses)
        if not (has_interim or self.are_mixed):
            return ""
        titles_by_words: dict[str, list[str]] = {}
        for each in analyses:
            titles_by_words.setdefault(self._words_for(each), []).append(each.title)
        if len(titles_by_words) == 1:
            sentences = [f"{words[0].upper()}{words[1:]}." for words in titles_by_words]
        else:
            is_mixed = len(set(map(self.number_of, analyses))) > 1
            sentences = ["These results do not rest on the same rows."] * is_mixed
            sentences += [f"{numbers.listed(t)}: {words}." for words, t in titles_by_words.items()]
        counts = _INTERIM_COUNTS
        if not all(each.is_interim for each in analyses):
            counts = counts.replace("Counts", "Interim counts")
        return " ".join(sentences + [counts] * has_interim)

    def _words_for(self, analysis: Analysis) -> str:
        """As in "interim result, from data cut 2, with snapshots of 2027-01-31 (every site)"."""
        cut, stage = self._cuts[analysis.snapshots.digest], analysis.snapshots.stage
        dates = cut.each_date if len(cut.dates) <= _MOST_NAMED_SITES else cut.span_of_dates
        words = {
            f"{stage} result": stage,
            f"from data cut {self.number_of(analysis)}": self.are_mixed,
            f"with snapshots of {dates}": dates,
        }
        return ", ".join(text for text, applies in words.items() if applies) or "first result"
