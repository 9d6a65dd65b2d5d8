"""Answers as models write them: the reported cases, and other members of each of their kinds."""

# ruff: noqa: RUF001

import json
from pathlib import Path

import pytest

from pacer_graph import same_answer
from pacer_graph.answers.choosing import KINDS
from tests.answers.reading import answer_in, read, read_review

CASES = [json.loads(line) for line in Path(__file__).with_name("answer_cases.jsonl").read_text("utf-8").splitlines()]


@pytest.mark.parametrize("case", CASES, ids=[case["kind"] for case in CASES])
def test_a_reported_case(case):
    kind = KINDS[case["format"]]()
    if "same" in case:
        assert kind.same(case["a"], case["b"]) == kind.same(case["b"], case["a"]) == case["same"]
    else:
        answer = read(kind, case["text"])
        assert answer == case["expected"] or (case["format"] == "math" and kind.same(answer, case["expected"]))


def pairs(table):
    return [tuple(pair.split(" | ")) for row in table.strip().splitlines() for pair in row.split(" || ")]


SAME = pairs(r"""
3\text{ J/(mol K)} | 3 || \mathbb{R} | ℝ
2:3:5 | 2 : 3 : 5 || 2:4:6 | 1:2:3 || 7:32 | \frac{7}{32} || 1:\sqrt{3} | \sqrt3:3 || 2\colon 3 | 2:3
10–20 years | 10-20 \text{ years} || 10 \text{ to } 20 | 10-20 || between 3 and 5 | 3--5 || 10\%-20\% | 10-20\%
1.234,5 | 1234.5 || 2,5 \text{ kg} | 2.5 || 0,125 | \frac18 || 14{,}916 | 14916 || 58\,500 | 58500
1,00,000 | 10^5 || \$2.5 \text{ billion} | 2.5\times10^9 || 7 \text{ tenths} | 0.7 || 3万 | 30000
5 lakh | 500,000 || 1.2亿元 | 120000000 || twenty-one | 21 || \text{two thirds} | 2/3 || one hundred and five | 105
十二 | 12 || 2 dozen eggs | 24 || \$50 | 50 \text{ dollars} || €5 | 5 euros || £5 | 5 pounds || 5 lbs | 5 pounds
-\$5 | \$-5 || \$1,250.50 | 1250.5 || 5 m/s | 5 \text{ meters per second}
9.8\,\mathrm{m/s^2} | 9.8 \text{ m s}^{-2} || 60 mph | 60 miles per hour || 12 cm² | 12 square centimetres
12㎡ | 12 m^2 || 8 \text{ cubic units} | 8 || 5平方厘米 | 5 cm^2 || 3千米 | 3 km || 25℃ | 25^\circ\text{C}
25^{\circ} C | 25 || 5\,\Omega | 5 ohms || 3\,\mu\text{m} | 3 µm || 5 kΩ | 5 || 5 mL | 5 ml || 300\text{ K} | 300
2 \text{ A} | 2 || 4\pi \text{ cm}^2 | 4\pi || 2\sqrt3\text{ m} | \sqrt{12} || 5cm | 5 || 12^{th} | 12
4:30 p.m. | 4:30 PM || 3 \text{ months} | 3 || 5 км | 5 || 7 \text{ years old} | 7 years
1.5 \times 10^{3} \text{ J} | 1500 || a_1+a_2 | a_{2}+a_{1} || x²+1 | 1+x^2 || 10⁻³ | 0.001 || 1011₂ | 1011_2
2√3 | \sqrt{12} || 2π | \pi\cdot2 || ∛8 | 2 || 1¾ | 1.75 || －３．５ | -3.5 || （1，2） | (1,2) || ٤٢ | 42
x ≤ 2 | 2 \geq x || 3×4 | 12 || θ+1 | 1+\theta || ∅ | \{\} || 0.1\overline{6} | 1/6 || 0.(142857) | 1/7
1.\dot{2}\dot{7} | 14/11 || 0.\bar9 | 1 || -0.\overline{3} | -\frac13 || y=2x+1 | 2x-y+1=0 || x=5 | x-5=0
y=2x+3 | 2x+3 || x+y<1 | 2>2x+2y || x^2+y^2=4 | y^2=4-x^2 || y=2x | x=y/2 || -2 \le x < 7 | [-2,7)
x<1 \text{ or } x>3 | (3,+\infty)\cup(-\infty,1) || x \in (0,1] | 1 \ge x > 0 || x<1 | -x>-1 || \pm 2 | 2, -2
1\pm\sqrt2 | 1-\sqrt2 \text{ and } 1+\sqrt2 || x=1 \text{ or } x=2 | 2, 1 || x=1, y=2 | (1, 2)
x=1, y=2 | y=2, x=1 || 1,000, 2,000 | 2000, 1000 || (1,2),(3,4) | (3,4), (1,2) || \{1,2\} | 2,1
\angle ABC=90^\circ | 90 || Yes | \text{yes} || No | no || \text{East} | east || 2ab | 2ba || xy | y \cdot x
f(x)+1 | 1+f(x) || 5! | 120 || \log_2 8 | 3 || \ln 4 | 2\ln 2 || \binom{5}{2} | 10 || e^{i\pi} | -1
(1+i)^2 | 2i || \frac{1}{x}+1 | \frac{x+1}{x} || \sin^2 x+\cos^2 x | 1 || 2^{n+1} | 2\cdot2^n
\frac{n(n+1)}{2} | \frac{n^2+n}{2} || |x| | \left|x\right| || 2^{2024} | 4^{1012}
\begin{pmatrix}1\\ 0.5\end{pmatrix} | \begin{bmatrix} 1 \\ \frac12 \end{bmatrix} || x \approx 3.14 | 3.14
2 \sin x | \sin(x)\cdot2 || 2 hours and 30 minutes | 2 \text{ hr } 30 \text{ min} || 5 feet, 6 inches | 5 ft 6 in
two and a half | 2.5 || 2 and a half million | 2500000 || one and three quarters | 1.75 || three point one four | 3.14
3分之2 | 2/3 || 三分之二 | 2/3 || \{A, B\} | \{B, A\} || a, b | b, a
025 | 25 || 011 | 11 || 007 | 7 || 0011 | \text{0011} || 03:01 | 3:01 || 3:00 pm | 3:00 || 44 BC | 44 \text{ B.C.E.}
44 AD | 44 || 44 A.D. | 44 CE
""")
DIFFERENT = pairs(r"""
3 \text{ R } 2 | 2 \text{ R } 3 || 2h30 | 30h2 || 1A | A1
1:2:3 | 3:2:1 || 1:2:3:4 | 1:2:3:5 || 1:2:3 | 1/6 || 1:30 | 2:60 || 3:15 | 0.2 || 1:02:03 | 2:04:06 || 0:0 | 0:1
a:b | b:a || 10-20 | 20-30 || 10–20 | -10 || 5-3 | 4-2 || 1.5-2.5 | 2.5-3.5 || \$10-\$20 | \$20-\$30
10\%-20\% | 20\%-30\% || 3-5 | 3, 5 || 2024-01-05 | 2024-05-01 || 1/2/2024 | 2/4/2024 || 1.2.3 | 1.2.4
555-1234 | 556-1235 || 1/2-3/4 cups | 1/4-1/2 cups || 3,05 | 3,5 || 0,5 | 0,05 || 0{,}125 | 125 || 1{,}2 | 2{,}1
2,5 kg | 5,2 kg || 1,5 | 1.5 || (1,234) | 1234 || 5 Billion | 5 || 5 thousandths | 5 || 5万 | 5 || 5 crore | 5
3 quarters | 3 || 5\text{k} | 5 || \$5\text{ M} | 5 || 5 bn | 5 || 5 or more | 5 || 5 \text{ Millionen} | 5
5以上 | 5 || 5 squared | 5 || 5 below zero | 5 || twenty-third | 20/3 || two three | 5 || \$5 | €5 || £5 | \$5
¥5 | \$5 || 5 dollars | 5 cents || £5 | 5 lbs || \$5 | 5 kg || 5‰ | 5\% || \$5 | 0.05 || 5 mW | 5 MW
5 Mm | 5 mm || 5 m/s | 5 s/m || 5 m/s | 5 m/s^2 || 25°C | 25°F || 5 MB | 5 Mb || 4 am | 4 pm || 5 m | 5 M
44 BC | 44 AD || 5 km north | 5 km south || 8厘米 | 8米 || 5 m^2 | 5 m^3 || 3 cats per dog | 3 dogs per cat || 2x | 2
2 x | 2 || 3\mathrm{i} | 3 || 2\mathrm{e} | 2 || \frac12 g | 0.5 || 3abc | 3 || 2\pi r | 2\pi || 2 xy | 2
2\mu | 2 || 10² | 102 || 2½ | 21/2 || 0.\overline{3} | 0.3 || 0.1\overline{6} | 0.\overline{16} || 101_2 | 101
5! | 5 || \sin 30^\circ | \sin 30 || 30°15' | 30°45' || 1 \pmod 4 | 1 \pmod 8 || f'(x) | f(x)
5 ft 3 in | 3 ft 5 in || 2+3\% | 5 || x>3 | [3,\infty) || x>3 | y>3 || x>3 | 3 || 1<x<2 | 1, 2 || [1,2] | 1, 2
(1,2) | \{1,2\} || x+y<1 | x+y>1 || x+2y=6 | x+2y=7 || x<1 \text{ or } x>3 | x<1 \text{ and } x>3 || x \ne 3 | x=3
x^2=1 | x=1 || x^2=4 | 4 || 2x=6 | 6 || x+y \le 1 | x+y<1 || x=1, y=2 | x=2, y=1 || x=1, y=2 | 2, 1
x=1, y=2 or x=2, y=1 | x=1, y=1 or x=2, y=2 || 1, 2; 3, 4 | 2, 1; 3, 4 || \pm2 | 2
all real numbers except x = -4 | -4 || 2\theta=6 | 6 || all but x>3 | (3,\infty) || \alpha\beta=2 | \alpha=2
dog | god || listen | silent || ab | ba || CO | Co || R | r || A, C | A, D || red, blue | blue, red
top hat | hat top || NaCl | ClNa || H_2O | HO_2 || it is | is it || \sqrt{x^2} | -x || |x| | x || \infty | -\infty
2^{2024} | 2^{2024}-1 || yes, no | no, yes || Bob, Tom | Tom, Bob || T, F, T | T, T, F || A, C, B | A, B, C
(a) 2 (b) 3 | (a) 3 (b) 2 || (i) 1 (ii) 6 | (i) 2 (ii) 3 || A^T | A || (AB)^\top | AB || 2 h 30 min | 2 h 45 min
\vec{a}\times\vec{b} | \vec{b}\times\vec{a} || 2 hours 30 minutes | 2, 30 || 5 ft 6 in | 5
0011 | 11 || 0011 | 011 || 01 | 1 || 0000 | 0 || 0420 | 420 || x = 0011 | 11 || 0011, 0101 | 11, 101 || 44 BC | 44
44 \text{ BCE} | 44 || 44 B.C. | 44 || 3rd century BC | 3 || no table | notable
""")


@pytest.mark.parametrize(("a", "b"), SAME + DIFFERENT)
def test_values(a, b):
    assert same_answer(a, b) == same_answer(b, a) == ((a, b) in SAME)


@pytest.mark.parametrize(
    ("form", "a", "b", "same"),
    [
        *[("choice", *pair, True) for pair in pairs("A, C | C and A || AC | (A), (C) || b | （B） || B. iron | B")],
        *[("choice", *pair, False) for pair in pairs("A and B | A || ABD | AB || B or C | B || (A)(C) | A")],
        *[
            ("text", *pair, True)
            for pair in pairs(
                r"""50\% | 50% || a\_b | a_b || “Hamlet” | hamlet || 1914–1918 | 1914-1918 || Caf\'e | Café
ＡＢＣ | abc || 5 km | 5km || ) ] | )]"""
            )
        ],
        *[("text", *pair, False) for pair in pairs("10² | 102 || 2½ | 21/2 || 5 MeV | 5 meV || ? | ! || 1 2 3 | 123")],
        *[("text", *pair, False) for pair in pairs("5! | 5 || A* | A || *args | args || char* | char")],
        *[("text", *pair, False) for pair in pairs("no table | notable || __init__ | init || **kwargs | kwargs")],
        *[("text", *pair, True) for pair in pairs("J. K. Rowling | J.K. Rowling || __Paris__ | Paris || 北 京 | 北京")],
    ],
)
def test_letters_and_phrases(form, a, b, same):
    assert KINDS[form]().same(a, b) == same


READINGS = {
    "math": [
        (r"$x = \boxed{2}$ or $x = \boxed{-5}$", "2, -5"),
        (r"\[ \boxed{1} \quad \text{and} \quad \boxed{2} \]", "1, 2"),
        (r"\boxed{1}, \boxed{2}, and \boxed{3}", "1, 2, 3"),
        (r"\boxed{1}, and then \boxed{2}", "2"),
        ("\\boxed{1}\n\n\\boxed{2}", "2"),
        (r"\boxed{5} and \boxed{5}", "5"),
        ("The answers are $2$ and $5$.", "2, 5"),
        ("The answer is 2 and 5.", "2 and 5"),
        ("The answer is 5, and 3 are left.", "5"),
        ("The answer is $5$, and $3$ are left.", "5"),
        ("\\boxed{4}\n**Final Answer:**\n$$\n9\n$$", "9"),
        ("\\boxed{4}\nFinal Answer: The final answer is $9$. I hope it is correct.", "9"),
        ("\\boxed{4}\nFinal answer: as in the box above.\nThe answer is 3 times smaller.", "4"),
        ("\\boxed{4}, and my final answer: 9", "4"),
        ("Final answer: 9\n\\boxed{4}", "4"),
        ("\\boxed{4}\nFinal answer: <your answer>", "4"),
        (r"\boxed{4} \boxed{<result>} \boxed{Final Answer} \boxed{?} \boxed{\ldots}", "4"),
        ("共有１２０人，", "120"),
        ("答案：3万元，分2次", "3万"),
        ("答案是十二。", "12"),
        ("温度是-5度", "-5"),
        ("Ответ: 7, за 2 шага", "7"),
        ("It weighs 2,74 kg.", "2.74"),
        ("It is 1 234 567.", "1234567"),
        (r"That is 58\,500 in all", "58500"),
        ("So it is 3π.", "3π"),
        ("So it is 4√3 cm².", "4√3"),
        ("There are 2^10 ways", "2^10"),
        ("About 6.02 × 10²³ atoms of CO2", "6.02 × 10^{23}"),
        (r"So \(x = \frac{\sqrt{3}}{2}\) for $a_1$.", r"\frac{\sqrt{3}}{2}"),
        (r"It is $48 \text{ m}^2$.", r"48 \text{ m}^2"),
        (r"It is 48 \text{m}^{2}.", "48"),
        ("It costs $5 now and $6 later.", "6"),
        ("They earn 2.5 million a year.", "2.5 million"),
        ("It takes 3–5 days.", "3-5"),
        ("We leave at 3:45.", "3:45"),
        ("It ends at −$5.", "-5"),
        ("It ends at negative 6.", "-6"),
        ("So:\n- 6 apples", "6"),
        ("She pays __$12.50__ for 2 days.", "12.50"),
        ("**Step 2:** we get 7", "7"),
        ("With **12** a box, 3 * 12 = 36.", "36"),
        ("The answer is forty-two apples.", "42"),
        ("The answer is one of 3 or 4", "4"),
        ("The answer is $5$ million.", "5 million"),
        ("The answer is 5 Million dollars.", "5 Million"),
        ("The answer is 7 tenths.", "7 tenths"),
        ("The answer is 10 to 20 years.", "10 to 20"),
        ("Final Answer: 12 (2 ways)", "12"),
        ("It is 1011_2, says row t5_0x.", "1011_2"),
        ("The answer is _17_.", "17"),
        ('The answer is "17".', "17"),
        ("The answer is ***17***, in 2 steps", "17"),
        (r"$x = \boxed{2}$ and $y = \boxed{3}$", "x = 2, y = 3"),
        (r"a = \boxed{2}, b = \boxed{2}", "a = 2, b = 2"),
        (r"x_1 = \boxed{2}, x_2 = \boxed{3}", "2, 3"),
        (r"\left(\boxed{2}, \boxed{2}\right)", "(2, 2)"),
        (r"\(\boxed{2}, \boxed{3}\)", "2, 3"),
        (r"\frac{\boxed{3}}{\boxed{4}}", r"\frac{3}{4}"),
        (r"\boxed{2}:\boxed{30}", "2:30"),
        (r"\boxed{\frac12} or \boxed{0.5}", r"\frac12"),
        ("\\boxed{5}\nFinal answer: see step 3 above", "5"),
        ("The answer is 2 hours 30 minutes.", "2 hours 30 minutes"),
        ("So he is 5 feet and 6 inches tall.", "5 feet and 6 inches"),
        ("It takes 5 hours and 3 days.", "3"),
        ("The answer is 3 out of 4.", "3 out of 4"),
        ("The answer is 7 remainder 2.", "7 remainder 2"),
        ("The answer is between 3 and 5.", "between 3 and 5"),
        ("The answer is two and a half.", "5/2"),
        ("The answer is three point five.", "7/2"),
        ("It takes 2 and a half hours.", "2 and a half"),
        ("答案是3分之2。", "3分之2"),
        ("Ответ: 3,5 км", "3.5"),
        ("So the point is (2, -3).", "(2, -3)"),
        ("So the loss is large (1,200).", "1,200"),
        ("So the area is 16 pi.", "16 pi"),
        ("The answer is 3.14 (to 2 d.p.).", "3.14"),
        ("It is 3.14, rounded to 2 decimal places.", "3.14"),
        ("Of 7, the result equals [5].", "5"),
        ("So 0.120 has 3 significant figures.", "3"),
        ("The answer is (2, 3) and (4, 5).", "(2, 3) and (4, 5)"),
        ("The answer is 2,3 are the roots", "2,3"),
        ("Answer: In 2020, there were 500.", "500"),
        ("Answer:\n1. Add 2 and 3.\n2. We get 42.", "42"),
        ("The answer to the question is 17, found in 3 steps.", "17"),
        ("The answer is no solution, since 2 > 1.", "no solution"),
        ("The answer is ~~5~~ 7.", "7"),
        ("The answer is **2** and **3**.", "2 and 3"),
        ('{"answer": 42, "confidence": 0.9}', "42"),
        (r'{"final_answer": "\\frac{1}{2}", "steps": 3}', r"\frac{1}{2}"),
        ("<|begin_of_box|>5<|end_of_box|> in 3 steps", "5"),
        ("The answer is 0011.", "0011"),
        ("The answer is 44 BCE, when he died.", "44 BCE"),
        ("The answer is $44$ BC.", "44 BC"),
        ("He died in 44 B.C.", "44 B.C"),
        ("The answer is __yes__.", "yes"),
        ("The answer is 5? Yes. It took 3 steps.", "5"),
        ("The answer is 5. Wait, let me check all 3 steps.", "5"),
        ("The answer is 5. Actually, it is 2 more than 3.", "5"),
        ("The answer is 5. Is 6 possible? No, it is 1 too many.", "5"),
        ("The answer is 5. If order mattered, the answer would be 10.", "5"),
        ("The answer is 5. The answer is 10 if order matters.", "5"),
        ("Assuming a fair die, the answer is 3.5, from 6 faces.", "3.5"),
        (r"\boxed{3} million", "3 million"),
        (r"It is $\boxed{2.5}$ billion dollars.", "2.5 billion"),
        (r"\[ \boxed{3} \text{ million} \]", "3 million"),
        (r"\boxed{2} million or \boxed{3} million", "2 million, 3 million"),
        (r"\boxed{44} BC", "44 BC"),
        (r"\boxed{2}\sqrt3", r"2\sqrt3"),
        (r"$\boxed{1+\sqrt2}\pi$", r"(1+\sqrt2)\pi"),
        (r"\boxed{3} \times 10^{8} m/s", r"3 \times 10^{8}"),
        (r"\boxed{2}^{10}", "2^{10}"),
        (r"\boxed{3}/4", "3/4"),
        (r"x = -\boxed{3}", "-3"),
        (r"$2\boxed{\sqrt3}$", r"2(\sqrt3)"),
        (r"9 + 9 = 18\boxed{18}", "18"),
        (r"10-\boxed{3} = 7", "3"),
        (r"\boxed{90}^{\circ}", "90"),
        (r"\boxed{12}^{th}", "12"),
        (r"She eats \boxed{7} dozen eggs.", "7"),
        ("\\boxed{3}\nMillion thanks.", "3"),
    ],
    "choice": [
        (r"\boxed{A} and \boxed{C}", "A, C"),
        (r"\boxed{\text{C, A}}", "A, C"),
        (r"\boxed{\textbf{(I)}\ 12}", "I"),
        (r"Answer: B. So \boxed{F = ma}, \boxed{P \cdot V} and \boxed{A + B}", "B"),
        (r"\boxed{A - B}", None),
        ("The answer is (D) A and B", "D"),
        ("The answer is B, A is wrong.", "B"),
        ("The answer is B, I think.", "B"),
        ("The answer is C, a metal.", "C"),
        ("The answer is I because it fits.", "I"),
        ("The answer is A since it fits.", "A"),
        ("Answer: I think so", None),
        ("The answer is B cells.", None),
        ("The answer is C. elegans (option A).", "A"),
        ("The answer is S. aureus.", None),
        ("The answer is B. copper, and not option A.", "B"),
        ("The answer is (B) or (C).", None),
        ("The answer is A/B.", None),
        ("The answer is either B or C.", None),
        ("The answer is **B**. Option A is too weak.", "B"),
        ("The answer is $\\text{B}$.", "B"),
        ("The best choice is 'D'.", "D"),
        ("Iron is.\nSo option C is correct.", "C"),
        ("Iron is.\n**C) Iron**", "C"),
        ("Which?\nA. tin\nB. iron", None),
        ("故选：ＢＤ。", "B, D"),
        ("答案是C选项", "C"),
        ("La respuesta correcta es B.", "B"),
        (r"\boxed{A} or \boxed{C}", None),
        ("Answer:\nA. tin is wrong\nB. wood is wrong\nSo option C is correct.", "C"),
        ("Answer:\nB. iron\n\nIt is magnetic.", "B"),
        ('{"answer": "C"}', "C"),
        ("Iron is.\nI would choose C.", "C"),
        ("The answer is B. If the sign were reversed, the answer is C.", "B"),
        ("Answer: B\nNote that if it were hot, then the correct option is C.", "B"),
        ("If so, the answer is C.", "C"),
        ("The answer is B. adenine (A).", "B"),
        ("The answer is B. current (I).", "B"),
        ("The answer is C. Not (A).", "C"),
    ],
    "text": [
        ("The answer is John F. Kennedy. He won.", "John F. Kennedy"),
        ("The answer is vitamin C. It helps.", "vitamin C"),
        ("The answer is E. coli.", "E. coli"),
        ("The answer is the U.S. Navy.", "the U.S. Navy"),
        ("The answer is **Mt. Everest**, in Nepal.", "Mt. Everest"),
        ("Some words come first. The answer is `Paris`.", "Paris"),
        ("Some words come first. The answer is right ventricle.", "right ventricle"),
        ("Some words come first. The answer is not valid.", "not valid"),
        ("The answer is Paris. I checked, and the answer is correct.", "Paris"),
        (r"\boxed{\} >}", "} >"),
        (r"\boxed{[]}", "[]"),
        ("Answer: A*", "A*"),
        ("* Answer: A*", "A*"),
        ("Answer: **Paris**, **not** Rome", "Paris"),
        ("Answer: *Hamlet*.", "Hamlet"),
        ("*The answer is Hamlet.*", "Hamlet"),
        ("The answer is **Romeo** and **Juliet**.", "Romeo and Juliet"),
        ('{"answer": "Paris", "why": "It is."}', "Paris"),
        ("答案是北京，因为它是首都。", "北京"),
        (r"\boxed{\text{Final}}", "Final"),
        (r"\boxed{result} as in \boxed{your phrase here}", "result"),
        ("The answer is __init__.", "__init__"),
        ("The answer is __init_subclass__.", "__init_subclass__"),
        (r"\boxed{\_\_init\_\_}", "__init__"),
        ("Answer: `**kwargs`", "**kwargs"),
        ("The answer is __Paris__.", "Paris"),
        ("The answer is Paris. Actually, it is obvious.", "Paris"),
    ],
}


@pytest.mark.parametrize(("form", "text", "answer"), [(form, *row) for form in READINGS for row in READINGS[form]])
def test_readings(form, text, answer):
    assert read(KINDS[form](), text) == answer


@pytest.mark.parametrize(
    "text",
    [
        "The answer is valid.",
        "The answer is incorrect.",
        "答案是正确的。",
        "The answer is correct. If it were odd, the answer would be 7.",
    ],
)
def test_a_reviews_verdict_is_no_answer(text):
    assert [read_review(KINDS[form](), text) for form in READINGS] == [None] * 3


def test_the_options_that_a_prompt_boxes_are_answers_but_their_echo_is_not():
    prompt = r"End with \boxed{yes} or \boxed{no}."
    assert read(KINDS["text"](), r"\boxed{no}, as I must say \boxed{yes} or \boxed{no}", prompt) == "no"


@pytest.mark.parametrize(
    ("text", "is_last_number", "stands_alone"),
    [
        ("It makes 7.", True, False),
        ("She earns $18.\n\n**Confidence:** 95%", True, True),
        ("The total is 42 [1].", True, True),
        (r"\boxed{7}", False, False),
        ("The answer is 7.", False, False),
        (r"<think>\boxed{7}</think>It makes 8.", False, False),
    ],
)
def test_the_last_of_several_numbers_agrees_with_no_other_answer(text, is_last_number, stands_alone):
    answer = answer_in(KINDS["math"](), text)
    assert (answer.is_last_number, answer.stands_alone) == (is_last_number, stands_alone)
