"""How the tables of shops and of public data sets are read as events."""

import json

import pytest

from potec.checking import check_event
from potec.likings import is_liking
from potec.records import Event

TIME = 1_767_000_000


def events(files, content, **flags):
    return [check_event(record) for record in files.records(content, "events", **flags)]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (f"USER_ID,ITEM_ID,TIMESTAMP,EVENT_TYPE\n1,20,{TIME},click\n", Event("1", "20", "click", None, TIME)),
        (f"userId,movieId,rating,timestamp\n1,31,2.5,{TIME}\n", Event("1", "31", "rating", 2.5, TIME)),
        (
            f"timestamp,visitorid,event,itemid,transactionid\n{TIME}000,7,addtocart,9,\n",
            Event("7", "9", "addtocart", None, TIME),
        ),
        (
            "InvoiceNo,StockCode,Quantity,InvoiceDate,UnitPrice,CustomerID\n5,85A,6,2025-12-29 09:20,2.5,17850.0\n",
            Event("17850", "85A", "purchase", 15.0, TIME),
        ),
        (
            json.dumps({"reviewerID": "A", "asin": "007", "overall": 4.0, "unixReviewTime": TIME, "summary": "ok"}),
            Event("A", "007", "rating", 4.0, TIME),
        ),
        ("session_id,user_id,action,item\ns,u,buy,i\n", Event("u", "i", "buy")),
        ("subject,action,product\nu,i,A red hat\n", Event("u", "i")),
        ("user_id,item_id,type,event_type,event_value\nu,i,shoe,purchase,NA\n", Event("u", "i", "purchase")),
        (
            '{"events": [{"subject": 1, "action": 2, "time": 5, "event_id": "e"}]}',
            Event("1", "2", time=5, event_id="e"),
        ),
    ],
)
def test_usual_names_need_no_flag(files, content, expected):
    assert events(files, content) == [expected]


def test_the_account_names_the_columns_that_were_used_and_ignored(files):
    events(files, '{"user_id": 1, "item_id": 2, "order_id": 3}')
    assert "subject: column 'user_id'" in files.account
    assert "ignored: 'order_id'" in files.account
    assert "no column holds the time" in files.account


def test_a_rating_that_cannot_be_read_is_a_bad_row(files):
    faults = files.faults("user,item,rating\nu,a,about 1\nu,b,5\nu,c,-\n", "events")
    assert [(line, fault.field) for line, fault in faults] == [(2, "rating")]


def test_flags_name_other_columns(files):
    flags = {"subject_column": "a", "action_column": "b", "type_column": "c", "value_column": "d", "id_column": "e"}
    found = events(files, "a,b,c,d,e\nu,i,click,2,x\nu,j,,3,y\n", event_type="purchase", **flags)
    assert found == [Event("u", "i", "click", 2, None, "x"), Event("u", "j", "purchase", 3, None, "y")]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("user_id,item_id,event_type,rating\nu,i,watch,1\nu,j,watch,5\n", {}),
        ("user_id,item_id,event_type,rating,price\nu,i,review,1,30\nu,j,purchase,0,30\n", {}),
        ("user_id,item_id,rating\nu,i,1\nu,j,5\n", {"value_column": "rating"}),
        ("user_id,item_id,event,my_stars\nu,i,buy,1\nu,j,buy,\n", {"value_column": "my_stars"}),
        ("user_id,item_id,note\nu,i,1\nu,j,5\n", {"rating_column": "note"}),
        ("user_id,item_id,rating\nu,i,1\nu,j,5\n", {"event_type": "purchase"}),
        ("UserId,ProductId,Score\nu,i,1\nu,j,5\n", {}),
        ("user_id;item_id;rating\nu;i;1,5\nu;j;4,5\n", {}),
        ("user_id,item_id,event_type,rating\nu,i,return,5\nu,j,view,\n", {}),
        ("user_id,item_id,event_type,qty\nu,i,purchase,-1\nu,j,purchase,1\n", {}),
        ("user_id,item_id,Quantity\nu,i,-1\nu,j,1\n", {"value_column": "Quantity"}),
        ('{"subject":"u","action":"i","rating":1}\n{"subject":"u","action":"j","rating":"5"}\n', {}),
    ],
)
def test_a_low_rating_or_a_return_is_no_liking(files, content, flags):
    assert [is_liking(event, 3) for event in events(files, content, **flags)] == [False, True]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("user_id,item_id,note\nu,i,1\nu,j,5\n", {"value_column": "note"}),
        ("user_id,item_id,rating\nu,i,one star\n", {}),
        ('{"user_id": "u", "item_id": "i", "rating": "PG"}', {}),
        ("user_id,item_id,clicked\nu,i,0\nu,j,1\n", {}),
    ],
)
def test_what_may_be_an_unread_dislike_gets_a_warning(files, content, flags):
    events(files, content, **flags)
    (warning,) = files.report.warnings
    assert "--rating-column" in warning


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("who,item_id\nu,i\n", "--subject-column"),
        ('{"who": "u", "item_id": "i"}', "--subject-column"),
        ("user_id,customer_id,item_id\nu,c,i\n", "--subject-column"),
        ("196\t242\t3\t881250949\n186\t302\t3\t891717742\n", "--column-names user_id,item_id"),
        ("shared | a\n0:1:0.5 | b\n", "potec import logs"),
        ('{"_label_cost": 1, "_label_probability": 0.5, "_labelIndex": 0, "c": {"_multi": [{}]}}', "potec import logs"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_the_remedy(files, content, advice):
    assert advice in files.refusal(content, "events")
