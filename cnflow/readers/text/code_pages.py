"""Guess the code page of text that is not Unicode, from the few words of a header."""

import codecs
import re

# A few words are too few for statistics. But most headers speak of time, temperature or the like.
_USUAL_WORDS = {
    "gb18030": "时间 日期 温度 压力 电流 电压 速度 转速 流量 功率 振动 通道 湿度 液位",
    "cp932": "時間 時刻 日時 温度 圧力 電流 電圧 速度 回転 流量 電力 振動 湿度",
    "cp949": "시간 일시 날짜 온도 압력 전류 전압 속도 유량 진동 습도",
    "big5": "時間 日期 溫度 壓力 電流 電壓 速度 轉速 流量 功率 振動 通道 濕度",
    "cp1251": "ремя емператур авление",
    "cp1253": "ρόνος",
    "cp1250": "Čas Idő",
}
_CANDIDATES = [*_USUAL_WORDS, "cp1252", "cp1254", "cp1257", "cp866", "cp850"]
# Most Chinese bytes are Korean too, but seldom these syllables, of which Korean headers are made.
_USUAL_SYLLABLES = set(
    "가각간감값강개거건검게결경계고공과관광교구균그극금급기길깊날내냉너노농높누능니다단닫당대"
    "댐더데도동두드등디라래량러런레력로록롤료루류률르리린림링마막매면명모목무문물미밀바반발방"
    "배밸버번베변보본부분브블비빈사산상생서선설성세센소속손송수순스습시식신실심아안압액앤양어"
    "업에엔여역연열염영오온외용우운원위유윤율은의이인일입자작잔장재저적전점접정제조종주중지진"
    "질집차착채체초총최추축출충측치컨코크탱터토트파판팬퍼펌평포표품풍프플피필하한함합항해행"
    "현호화환활황회횟효후흐흡힘"
)
_SIGNS = re.compile(
    r"[°º]|[µ](?=[a-zA-Z])|[²³](?![a-z])|(?<![a-zA-Z])[^\w\0-\x7f](?![^\0-\x7f]|[a-z])|[·–—’®™]"
)
# The letters of each Western language, as its words have them. One byte is è in French and č in
# Czech, but no French word has an á, or begins with è.
_WESTERN = (
    r"[äöüßàâçéêëîïôû]|\Bè|œ[ui]|ù\b",
    "[áéíóúüñª]",
    "[áàâãçéêíóôúª]|õe",
    r"[àèéìòù]\b",
    "[åäöæøé]",
)


def code_page_of(sample: bytes) -> str:
    """`sample` is the lines that are not ASCII."""
    for name, usual in _USUAL_WORDS.items():
        if any(word in sample.decode(name, "replace") for word in usual.split()):
            return name
    letters = _SIGNS.sub("", sample.decode("cp1252", "replace")).lower()
    is_script = re.search(rb"[\x80-\xff]{4}|([\x81-\x9f].){3}", sample)
    # The byte of the degree sign tells the Western code pages apart.
    for degrees, name in ((rb"\xf8[CF]\b", "cp850"), (rb"\xa1[CF]\b", "mac-roman")):
        if re.search(degrees, sample) and not is_script:
            return name
    odd_words = {word for word in re.split(r"[\0-@\[-`{-\x7f]", letters) if not word.isascii()}
    if not is_script and all(
        any(re.sub(each, "", word).isascii() for each in _WESTERN) for word in odd_words
    ):
        return "cp1252"
    import chardet

    # Numbers and plain words would only dilute the statistics.
    cells = dict.fromkeys(re.findall(rb"[^,;\t\n]+", sample))
    words = b", ".join(cell for cell in cells if not cell.isascii())
    korean = words.decode("cp949", "replace")
    known = [each in _USUAL_SYLLABLES for each in re.findall("[一-힣]", korean)]
    # Chinese has no blanks between its words.
    spaced = re.search("[가-힣] [가-힣]", korean) and not re.search("[一-龥]", korean)
    may_be_korean = spaced or 2 * sum(known) > len(known)
    possible = [name for name in _CANDIDATES if name != "cp949" or may_be_korean]
    if re.search(rb"[\0-\x7f]\xb0[CF]\b", words):  # °C, and not half of a Chinese character
        possible = [name for name in possible if name.startswith("cp125")]
    found = chardet.detect(words, include_encodings=possible)["encoding"]
    return codecs.lookup(found or "cp1252").name
