"""The column names that need no option."""

import re
import unicodedata

# For each role, names in falling order of preference. Two columns from one line are a tie, which the user settles.
USUAL_NAMES: dict[str, tuple[str, ...]] = {
    "id": (
        "user_id uid person_id agent_id individual_id subject_id participant_id",
        "user person agent individual subject participant customer_id subscriber_id member_id",
        "device_id device",
        "traj_id trajectory_id",
        "id",
    ),
    "time": (
        "datetime timestamp tracked_at checkin_time simulation_time recorded_at",
        "time",
        "t ts epoch unix_time utc_time time_utc timestamp_utc datetime_utc timestamp_ms local_time tst",
        "created_at",
    ),
    "date": ("date",),
    "start": ("start started_at start_time start_datetime start_timestamp", "arrival arrival_time arrived_at begin"),
    "start_date": ("start_date arrival_date",),
    "end": (
        "end finished_at leaving_datetime end_time end_datetime end_timestamp ended_at",
        "departure departure_time departed_at leaving_time finish stop_time",
    ),
    "end_date": ("end_date departure_date",),
    "lon": ("lon lng longitude", "long", "lon_deg longitude_deg longitude_ew", "longitude_e7 lon_e7 lng_e7"),
    "lat": ("lat latitude", "lat_deg latitude_deg latitude_ns", "latitude_e7 lat_e7"),
    "lon_side": ("ew east_west lon_dir lon_ref longitude_ref lon_hemisphere",),
    "lat_side": ("ns north_south lat_dir lat_ref latitude_ref lat_hemisphere",),
    "x": ("x easting",),
    "y": ("y northing",),
    "geometry": (
        "geometry geom wkt the_geom",
        "location point position",
        "latlon latlng latlong lonlat lnglat coordinates coords",
    ),
    "accuracy": (
        "horizontal_accuracy horizontal_accuracy_m horiz_accuracy h_accuracy h_acc location_horizontal_accuracy",
        "accuracy accuracy_m accuracy_meters accuracy_metres location_accuracy gps_accuracy position_accuracy",
        "acc eph horizontal_error uncertainty",
    ),
    "prediction": (
        "prediction pred predicted y_pred y_hat predictions predicted_label predicted_class preds y_preds predict "
        "prediction_label pred_label pred_class scored_labels",
        "decision",
        "score probability",
        "prob proba y_score y_prob y_proba pred_proba pred_prob predicted_probability scored_probabilities",
        "label outcome",
    ),
    "truth": ("truth y_true ground_truth true_label actual", "target label outcome", "y_test"),
}
TIME_ROLES = ("time", "date", "start", "start_date", "end", "end_date")
END_ROLES = ("end_lon", "end_lat", "end_x", "end_y", "end_geometry", "end_place")  # where a trip ends
HOME_ROLES = ("home_lon", "home_lat", "home_x", "home_y")
PAIR_ROLES = ("latlon", "lonlat")  # a geometry that is two numbers in this order
PLACE_ROLES = ("place", "end_place", "place_id")  # the last is in the table of places
_UNNAMED_ROLES = ("count", "prediction_id", "stratum", "household", "place", "place_id", "trip")
ROLES = (*USUAL_NAMES, *END_ROLES, *HOME_ROLES, *PAIR_ROLES, *_UNNAMED_ROLES)
INDEX_NAMES = ("", "index", "unnamed0")  # row numbers, as pandas and R save them


def simplified(name: str) -> str:
    """A name without case, spaces or punctuation, so that "User ID", "userId" and "user_id" are one."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """`simplified`, after a closing remark such as "(deg)" or "[m]" is cut off."""
    return simplified(re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name))


def words(name: str) -> list[str]:
    """The words of "predictedLabel", "pred_class" or "Time (UTC)", in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def without_zone(name: str) -> str:
    """A time column's name without the word for its clock: "start_time" for "start_time_utc"."""
    return "_".join(word for word in words(name) if word not in ("utc", "gmt", "local"))


TIERS = {role: [set(map(simplified, line.split())) for line in lines] for role, lines in USUAL_NAMES.items()}
KNOWN_NAMES = frozenset(name for tiers in TIERS.values() for tier in tiers for name in tier)
