"""The checks that the chaos run and the simulation both make."""


class Promises:
    def __init__(self):
        self.violations = []

    def violate(self, what, *details):
        self.violations.append(f"{what}: {details}")

    def expect(self, condition, what, *details):
        if not condition:
            self.violate(what, *details)

    def check_sample(self, sample):
        if (sample["value"] is None) != (sample["quality"] == "bad"):
            self.violate("not null", sample)

    def check_writes(self, written, asked, results):
        """Each command writes its own number. `written` counts those by device, `asked` gives the
        device of each, and `results` the answers."""
        for device, numbers in written.items():
            for number, times in numbers.items():
                is_asked = asked.get(number) == device
                self.expect(is_asked, "a write that nobody asked for", device, number)
                self.expect(times == 1, "a repeated write", device, number)
        for number, result in results.items():
            done = number in written[asked[number]]
            honest = result["status"] == "unknown" or done == (result["status"] == "ok")
            self.expect(honest, "an answer that is not true", number, result)
