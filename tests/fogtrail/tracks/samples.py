"""One short walk, across midnight and in the south-west, written in every format."""

import io
import json
import struct
import zipfile
from datetime import datetime
from functools import reduce

from fitdecode.utils import compute_crc

WALK = [
    ("2024-05-31T23:59:58Z", -34.6037, -58.3816),
    ("2024-05-31T23:59:59Z", -34.60375, -58.38165),
    ("2024-06-01T00:00:01Z", -34.6038, -58.3817),
]
TIMES = [when for when, _, _ in WALK]
MOMENTS = [(datetime.fromisoformat(when), lat, lon) for when, lat, lon in WALK]


def each(template):
    return "".join(template.format(iso=t.isoformat()[:19], t=t, lat=lat, lon=lon) for t, lat, lon in MOMENTS)


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n"


def packed(degrees, width):
    return f"{int(abs(degrees)):0{width}}{abs(degrees) % 1 * 60:07.4f}"


def nmea(*templates):
    return "".join(
        sentence(template.format(t=t, at=f"{packed(lat, 2)},S,{packed(lon, 3)},W"))
        for t, lat, lon in MOMENTS
        for template in templates
    )


def fit():
    # A definition of message 20 (record) with a timestamp, a latitude and a longitude; then the records.
    body = struct.pack("<BBBHB9B", 0x40, 0, 0, 20, 3, 253, 4, 0x86, 0, 4, 0x85, 1, 4, 0x85)
    for t, lat, lon in MOMENTS:
        semicircles = (round(degrees * 2**31 / 180) for degrees in (lat, lon))
        body += struct.pack("<BIii", 0, int(t.timestamp()) - 631_065_600, *semicircles)
    body += struct.pack("<BIii", 0, 1_100_000_000, 0x7FFFFFFF, 0x7FFFFFFF)
    data = struct.pack("<BBHI4s", 12, 0x10, 2100, len(body), b".FIT") + body
    return data + struct.pack("<H", compute_crc(data))


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name.replace("_", ".")), content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def feature(kind, coordinates, **properties):
    return {
        "type": "Feature",
        "geometry": {"type": kind, "coordinates": coordinates},
        "properties": properties,
    }


GGA = "GPGGA,{t:%H%M%S}.00,{at},1,08,0.9,25.0,M,14.0,M,,"
RMC = "GNRMC,{t:%H%M%S}.00,A,{at},2.7,220.0,{t:%d%m%y},,,A"
LINE = [[lon, lat, 25] for _, lat, lon in WALK]
GPX_POINTS = each('<trkpt lon="{lon}" lat="{lat}"><ele>25</ele><time>{iso}Z</time></trkpt>\n')
KML = (
    '<kml xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2">\n'
    "<Placemark><Point><coordinates>1,2</coordinates></Point></Placemark><Placemark><gx:Track>\n"
    + each("<when>{iso}Z</when>\n")
    + each("<gx:coord>{lon} {lat} 25</gx:coord>\n")
    + "</gx:Track></Placemark></kml>\n"
)
TEXTS = {
    "walk.gpx": '<?xml version="1.0" encoding="UTF-8"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">\n'
    f'<wpt lat="1" lon="2"><time>2001-01-01T00:00:00Z</time></wpt>'
    f"<trk><name>Café</name><trkseg>\n{GPX_POINTS}"
    "</trkseg></trk></gpx>\n",
    "route.gpx": f"<gpx><rte>{GPX_POINTS.replace('trkpt', 'rtept')}</rte></gpx>",
    "walk.nmea": nmea(GGA, RMC),
    "zda.nmea": nmea("GPZDA,{t:%H%M%S}.00,{t:%d,%m,%Y},,", "GPGLL,{at},{t:%H%M%S}.00,A"),
    "walk.tcx": "<TrainingCenterDatabase><Activities><Activity><Lap><Track>\n"
    "<Trackpoint><Time>2024-05-31T23:59:50Z</Time></Trackpoint>\n"
    + each(
        "<Trackpoint><Time>{iso}Z</Time><Position><LatitudeDegrees>{lat}</LatitudeDegrees>"
        "<LongitudeDegrees>{lon}</LongitudeDegrees></Position></Trackpoint>\n"
    )
    + "</Track></Lap></Activity></Activities></TrainingCenterDatabase>\n",
    "walk.kml": KML,
    "placemarks.kml": "<kml><Document><Placemark><LineString><coordinates>"
    + each("{lon}, {lat},0\n")
    + "</coordinates></LineString></Placemark>"
    + each(
        "<Placemark><Point><coordinates>{lon},{lat}</coordinates></Point>"
        "<TimeStamp><when>{iso}Z</when></TimeStamp></Placemark>"
    )
    + "</Document></kml>",
    "walk.geojson": json.dumps(feature("LineString", LINE, time=TIMES[0], coordTimes=TIMES), indent=1),
    "multi.geojson": json.dumps(
        feature(
            "MultiLineString", [LINE[:2], LINE[2:]], coordinateProperties={"times": [TIMES[:2], TIMES[2:]]}
        )
    ),
    "points.geojson": "\n".join(
        json.dumps(feature("Point", [lon, lat], Timestamp=t.timestamp() * 1000)) for t, lat, lon in MOMENTS
    ),
    "walk.plt": "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n"
    "0,2,255,My Track,0,0,2,8421376\n0\n" + each("{lat},{lon},0,82,45443.99,{t:%Y-%m-%d,%H:%M:%S}\n"),
    "walk.csv": "time,lat,lon,elevation,provider\n" + each("{iso}Z,{lat},{lon},25.5,gps\n"),
}


def objects(template):
    return f"[{each(template + ',')[:-1]}]"


def in_e7(lat_key, lon_key, time_key):
    """Negative numbers are unsigned, as in some of Takeout's exports."""
    return [
        {
            lat_key: round(lat * 1e7) + 2**32,
            lon_key: round(lon * 1e7),
            time_key: str(int(t.timestamp()) * 1000),
        }
        for t, lat, lon in MOMENTS
    ]


OWNTRACKS = '{{"_type":"location","lat":{lat},"lon":{lon},"tst":"{iso}Z","tid":"ph"}}'
TEXTS |= {
    "overland.json": json.dumps(
        {
            "locations": [feature("Point", [lon, lat], timestamp=t, device_id="") for t, lat, lon in WALK],
            "trip": {"distance": 9},
        }
    ),
    "owntracks.rec": '2024-05-31T23:00:00Z\tlwt   \t{"_type":"lwt","tst":1}\n'
    '2024-05-31T23:00:01Z\tevent \t{"_type":"transition","lat":1,"lon":2,"tst":1717196401}\n'
    + each("2024-06-01T00:05:00Z\t*     \t" + OWNTRACKS + "\n"),
    "owntracks.json": f'{{"count": 3, "data": {objects(OWNTRACKS)}}}',
    "android-timeline.json": '{"semanticSegments": [{"startTime": "2024-05-31T23:00:00Z", "visit": '
    '{"topCandidate": {"placeLocation": {"latLng": "1.0°, 2.0°"}}}}, {"timelinePath": '
    + objects('{{"point": "{lat}°, {lon}°", "time": "{iso}.000+00:00"}}')
    + "}]}",
    "android-signals.json": '{"semanticSegments": [{"timelinePath": '
    '[{"point": "-34.6°, -58.38°", "time": "2024-06-01T00:00:00Z"}]}], "rawSignals": '
    + objects('{{"position": {{"LatLng": "{lat}°, {lon}°", "accuracyMeters": 9, "timestamp": "{iso}Z"}}}}')
    + "}",
    "iphone-timeline.json": json.dumps(
        [
            {
                "startTime": datetime.fromtimestamp(t.timestamp() - 120, t.tzinfo).isoformat(),
                "timelinePath": [{"point": f"geo:{lat},{lon}", "durationMinutesOffsetFromStartTime": "2"}],
            }
            for t, lat, lon in MOMENTS
        ]
    ),
    "takeout-records.json": json.dumps({"locations": in_e7("latitudeE7", "longitudeE7", "timestampMs")}),
    "takeout-month.json": json.dumps(
        {
            "timelineObjects": [
                {"activitySegment": {"simplifiedRawPath": {"points": in_e7("latE7", "lngE7", "timestampMs")}}}
            ]
        }
    ),
    "takeout-edits.json": json.dumps(
        {
            "timelineEdits": [
                {"rawSignal": {"signal": {"position": {"point": point, "timestamp": point["at"]}}}}
                for point in in_e7("latE7", "lngE7", "at")
            ]
        }
    ),
}
FILES = {name: text.encode() for name, text in TEXTS.items()} | {
    "walk.fit": fit(),
    "sensors.zip": zipped(Light_csv="time,lux\n1,2\n", Position_csv=TEXTS["walk.csv"]),
    "walk.kmz": zipped(doc_kml=KML, icon_png="x"),
}
