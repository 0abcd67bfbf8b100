"""The review's form, filled in and sent as a browser would."""

from html.parser import HTMLParser


class _Fields(HTMLParser):
    def __init__(self):
        super().__init__()
        self.values, self.labels, self.options = {}, {}, {}
        self._select = self._option = self._label = None

    def handle_starttag(self, tag, pairs):
        given = dict(pairs)
        if tag == "input" and (given.get("type") != "checkbox" or "checked" in given):
            self.values[given["name"]] = given.get("value") or ""
        elif tag == "select":
            self._select = given["name"]
            self.options[self._select] = {}
        elif tag == "option" and self._select:
            self._option = given | {"text": ""}
        elif tag == "label" and "for" in given:
            self._label = [given["for"], ""]

    def handle_data(self, text):
        if self._option:
            self._option["text"] += text
        if self._label:
            self._label[1] += text

    def handle_endtag(self, tag):
        if tag == "option" and self._option:
            value = self._option.get("value", self._option["text"])
            self.options[self._select][self._option["text"]] = value
            if "selected" in self._option or self._select not in self.values:
                self.values[self._select] = value
            self._option = None
        elif tag == "select":
            self._select = None
        elif tag == "label" and self._label:
            self.labels[" ".join(self._label[1].split())] = self._label[0]
            self._label = None


class Review:
    """Controls are named by the start of their label, or else by their field's name."""

    def __init__(self, client, study, page):
        self._client, self._study, self.page = client, study, page
        self.status, self.text = page.status, page.text
        self._fields = _Fields()
        self._fields.feed(page.html)

    @classmethod
    def of(cls, client, study, source="data", file=None):
        fields = {} if file else {"source": source}
        return cls(client, study, client.submit(f"/studies/{study.id}/try", fields, file=file))

    def __getitem__(self, control):
        """What a drop-down shows, or a field holds."""
        name = self._name(control)
        value = self._fields.values[name]
        shown = self._fields.options.get(name, {value: value})
        return next(text for text, each in shown.items() if each == value)

    def __contains__(self, label):
        return any(each.startswith(label) for each in self._fields.labels)

    def check(self, changes=()):
        return self.send("try", {"confirm": "yes", **dict(changes)})

    def approve(self, changes=()):
        return self.send("approve", {"confirmed": "yes", **dict(changes)})

    def send(self, action, changes):
        fields = dict(self._fields.values)
        for control, value in changes.items():
            name = self._name(control)
            fields[name] = (
                self._fields.options[name][value] if name in self._fields.options else value
            )
        page = self._client.post(f"/studies/{self._study.id}/{action}", fields)
        return Review(self._client, self._study, page)

    def _name(self, control):
        labels = self._fields.labels
        found = [name for label, name in labels.items() if f"{label} ".startswith(f"{control} ")]
        assert len(found) <= 1, (control, found)
        return found[0] if found else control
