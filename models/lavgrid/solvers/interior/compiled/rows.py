"""The methods of `Point`, each fused into one or two passes. That class says what they do."""

import math

from lavgrid.solvers.compiled.simd import larger
from lavgrid.solvers.interior.point import Point


class Loops(Point):
    def temper(self, times: float) -> None:
        r, logs = self.r, 0.0
        for i in range(len(r)):
            logs += math.log(1 + abs(r[i]))
        cutoff = times * math.exp(logs / len(r))
        for i in range(len(r)):
            self.d[i] = d = cutoff / max(abs(r[i]), cutoff)
            self.pull[i] = d * r[i]

    def soften(self) -> None:
        give, logs, count = self.give, 0.0, 0
        for i in range(len(give)):
            logs, count = logs + math.log(1 + give[i]), count + (give[i] > 0)
        typical = math.exp(logs / max(count, 1))
        for i in range(len(give)):
            give[i] = 1 + give[i] / typical

    def centre(self, mu: float) -> None:
        for i in range(len(self.r)):
            r = self.r[i]
            large = (mu + abs(r) + math.sqrt(mu * mu + r * r)) / 2
            small = mu / (2 - mu / large)
            p, q = (large, small) if r > 0 else (small, large)
            self.p[i], self.q[i], self.s[i], self.t[i] = p, q, mu / p, mu / q

    def totals(self, cap: float) -> tuple[float, float, float]:
        total = capped = slack = 0.0
        for i in range(len(self.r)):
            r, s, t = self.r[i], self.s[i], self.t[i]
            total += abs(r)
            capped += min(abs(r), cap)
            slack += abs(r) * (s if r > 0 else t)
        return total, capped, slack

    def weigh(self, softness: float) -> None:
        for i in range(len(self.r)):
            s, t = self.s[i], self.t[i]
            self.d[i] = d = (
                s * t / (self.p[i] * t + self.q[i] * s + softness * self.give[i] * s * t)
            )
            self.pull[i] = d * self.r[i] + (t - s) / 2

    def predict(self) -> tuple[float, float]:
        primal = dual = 1.0
        now = by_primal = by_dual = by_both = 0.0
        for i in range(len(self.r)):
            p, q, s, t = self.p[i], self.q[i], self.s[i], self.t[i]
            dy = self.d[i] * (self.r[i] - self.move[i])
            up, down = dy / s, dy / t
            dp, dq = p * (up - 1), -q * (down + 1)
            self.dp[i], self.dq[i], self.dy[i] = dp, dq, dy
            primal = larger(primal, larger(1 - up, 1 + down))
            dual = larger(dual, larger(up, -down))
            now += p * s + q * t
            by_primal += dp * s + dq * t
            by_dual += (q - p) * dy
            by_both += (dq - dp) * dy
        after = now + by_primal / primal + by_dual / dual + by_both / (primal * dual)
        return now / (2 * len(self.r)), after / (2 * len(self.r))

    def aim(self, mu: float) -> None:
        for i in range(len(self.r)):
            s, t, dy = self.s[i], self.t[i], self.dy[i]
            dp, dq = (mu + self.dp[i] * dy) / s, (mu - self.dq[i] * dy) / t
            self.dp[i], self.dq[i] = dp, dq
            self.pull[i] = self.d[i] * (self.r[i] - dp + dq) + (t - s) / 2

    def correct(self) -> tuple[float, float]:
        primal = dual = 0.0
        for i in range(len(self.r)):
            p, q, dp, dq = self.p[i], self.q[i], self.dp[i], self.dq[i]
            dy = self.d[i] * (self.r[i] - dp + dq - self.move[i])
            up, down = dy / self.s[i], dy / self.t[i]
            dp, dq = dp + p * (up - 1), dq - q * (down + 1)
            self.dp[i], self.dq[i], self.dy[i] = dp, dq, dy
            primal = larger(primal, larger(-dp / p, -dq / q))
            dual = larger(dual, larger(up, -down))
        return primal, dual

    def advance(self, primal: float, dual: float) -> None:
        for i in range(len(self.r)):
            self.r[i] -= primal * self.move[i]
            self.p[i] += primal * self.dp[i]
            self.q[i] += primal * self.dq[i]
            self.s[i] -= dual * self.dy[i]
            self.t[i] += dual * self.dy[i]

    def wavers(self, least: float, share: float) -> bool:
        count = 0
        for i in range(len(self.r)):
            count += (abs(self.r[i]) > least) & (abs(self.move[i]) > share * abs(self.r[i]))
        return count > 0

    def propose(self) -> None:
        for i in range(len(self.r)):
            self.pull[i] = (self.t[i] - self.s[i]) / 2

    def project(self, reach: float) -> float:
        bound = most = cost = 0.0
        for i in range(len(self.r)):
            self.pull[i] = y = self.pull[i] - self.d[i] * self.move[i]
            excess = max(abs(y) - 1, 0.0)
            bound += y * self.r[i]
            most, cost = max(most, excess), cost + excess * (abs(self.r[i]) + reach)
        return max(bound / (1 + most), bound - cost)
